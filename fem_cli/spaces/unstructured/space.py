"""Continuous Lagrange functions on an unstructured mesh."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from fem_cli.algebra.cell_sums import CellPart, CellSums, cell_matrices
from fem_cli.algebra.cellwise import CellMatrices, CellOperator, is_worth_condensing
from fem_cli.algebra.elements import grid_elements
from fem_cli.algebra.operator import MatrixOperator, Operator
from fem_cli.algebra.splitting import without_rounding
from fem_cli.arrays import Array, Index, Sparse, chunks, grid_points, largest
from fem_cli.geometry.coordinates import CARTESIAN, Coordinates
from fem_cli.geometry.domain import SLACK
from fem_cli.geometry.mesh import Cells, Mesh
from fem_cli.geometry.mesh_lines import edge_lines
from fem_cli.geometry.points import Points, Rule, at, coordinates_of
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.unknowns import VALUE, Derivative
from fem_cli.problem.weak_form import Term, is_symmetric
from fem_cli.spaces.constraints import Constraints, Factor
from fem_cli.spaces.iterate import Integrands, Iterate, Weighted, by_place
from fem_cli.spaces.peaks import Peaks
from fem_cli.spaces.sampling import Drawing, Sample, as_matrix
from fem_cli.spaces.space import Space, Where
from fem_cli.spaces.unstructured.drawing import drawing
from fem_cli.spaces.unstructured.element import Element, ReferenceRule, element
from fem_cli.spaces.unstructured.numbering import Numbering
from fem_cli.spaces.unstructured.peaks import nodal_peaks
from fem_cli.spaces.unstructured.rule import CellRule
from fem_cli.threads import threaded_map

_PARALLEL = 1e-3  # radians
_IN_A_CELL = 1e-9  # in cell heights: a point so near counts as in it
_DRAWN_CELLS = 6000  # the edges of more cells would blacken a picture
# With more quadrature points than this, their places and Jacobians are computed anew for each use.
_KEPT_POINTS = 3_000_000
_CHUNK_OF_MATRICES = 8  # times CHUNK: the most entries in the cells' matrices of one chunk


class SimplexSpace(Space[Sparse]):
    """On simplices, and on quadrilaterals and hexahedra too. Arcs are followed at its own degree.

    Its matrices are sparse arrays, or `CellMatrices` if many functions lie inside the cells.

    Args:
        mesh: The cells.
        degree: On a cube, along each axis.
        coordinates: They give the weight of every integral.
        data_may_jump: Whether a formula has a switch, which may lie on the faces of the cells.

    Attributes:
        elements: For each type of cell in the mesh.
        element: The first of them.
        dofs: The degree of freedom of each function of each cell, as `Numbering.table`.
        vertex_dofs: That of each vertex.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        coordinates: Coordinates = CARTESIAN,
        data_may_jump: bool = False,
    ) -> None:
        self.mesh = mesh = mesh.at_degree(degree)
        self.degree = degree
        self.coordinates = coordinates
        topology = mesh.topology
        self.elements = {each: element(each, degree, data_may_jump) for each in topology.cell_types}
        self.element = self.elements[topology.cell_types[0]]
        self._numbering = Numbering(topology, self.elements)
        self.dofs = self._numbering.table
        self.size = self._numbering.size
        self.vertex_dofs: Index = np.arange(topology.nvertices, dtype=self.dofs.dtype)
        cubes = sum(block.count * block.cell_type.volume for block in topology.blocks)
        self.spacing = float(mesh.volume / cubes) ** (1 / mesh.dimension)
        self._sums = CellSums(self.dofs, self.size)
        self._boundary_dofs: dict[str, Index] = {}
        self._rules: dict[Where, list[CellRule]] = {}

    def _element_of(self, cells: Cells) -> Element:
        return self.elements[self.mesh.cell_type_of(cells)]

    def local(self, state: Array, rule: CellRule) -> Array:
        """A state's weights in the cells of a rule: (cell, function)."""
        return state[self._numbering.of(rule.element, rule.cells)]

    @cached_property
    def nodes(self) -> Array:
        """Where each degree of freedom interpolates, as columns."""
        vertices = self.mesh.topology.p[:, : len(self.vertex_dofs)]
        if self.degree == 1:
            return vertices
        nodes = np.empty((self.mesh.dimension, self.size))
        for cells in self.mesh.chunks(self.dofs.shape[1]):
            own = self._element_of(cells)
            nodes[:, self._numbering.of(own, cells)] = self.mesh.maps(cells).places(own.nodes)
        nodes[:, self.vertex_dofs] = vertices
        return nodes

    @cached_property
    def _owners(self) -> Index:
        """A cell of each degree of freedom."""
        owners = np.empty(self.size + 1, dtype=self.dofs.dtype)
        for column in self.dofs.T:
            owners[column] = np.arange(self.mesh.cell_count, dtype=owners.dtype)
        return owners[:-1]

    def _node_points(self, dofs: Index) -> Points:
        indicators = self.mesh.indicators(self._owners[dofs]) if self.mesh.groups else {}
        return at(self.nodes[:, dofs]) | {name: part[:, 0] for name, part in indicators.items()}

    def dofs_on(self, facets: Index) -> Index:
        """Those whose functions do not vanish on some facets, rising."""
        parts = [np.zeros(0, dtype=self.dofs.dtype)]
        for cell_type, facet, cells, _ in self.mesh.topology.cells_on(facets):
            own = self.elements[cell_type]
            parts.append(self._numbering.of(own, cells)[:, own.facet_functions[facet]].ravel())
        return np.unique(np.concatenate(parts))

    def _dofs_of(self, name: str) -> Index:
        if name not in self._boundary_dofs:
            self._boundary_dofs[name] = self.dofs_on(self._facets(name))
        return self._boundary_dofs[name]

    def _facets(self, name: str) -> Index:
        """Those of a boundary. The axis of radial coordinates is no part of the body's boundary."""
        facets = self.mesh.boundaries.get(name, np.zeros(0, dtype=np.intp))
        if not self.coordinates.is_radial:
            return facets
        radii, heights = self.mesh.facet_corners(facets)
        is_near_the_axis = radii.max(axis=0) <= SLACK * np.ptp(self.mesh.topology.p[0])
        # A graded mesh has tiny facets that are as near, but lead away from the axis.
        is_along_the_axis = np.ptp(radii, axis=0) <= _PARALLEL * np.ptp(heights, axis=0)
        is_on_the_axis = is_near_the_axis & is_along_the_axis
        if self.mesh.geometric_degree > 1 and is_on_the_axis.any():  # an edge may bulge away
            middles = self.mesh.facet_rule(facets, 0)[0]["x"].max(axis=1)
            is_on_the_axis &= middles <= SLACK * np.ptp(self.mesh.topology.p[0])
        return np.asarray(facets[~is_on_the_axis])

    def rules(self, where: Where) -> Iterable[CellRule]:
        """The quadrature of the terms that are integrated there, in chunks."""
        if where not in self._rules:
            if where is None:
                rules = self.cell_rules(lambda own: own.cell_rule)
                if self.mesh.cell_count * len(self.element.cell_rule.weights) > _KEPT_POINTS:
                    return rules
            elif isinstance(where, str):
                rules = self.facet_rules(self._facets(where))
            else:
                cell, point = self.mesh.reference_points(np.array(where)[:, None])
                own = self._element_of(cell)
                rules = iter([CellRule(self.mesh, own, cell, own.at(point), np.ones((1, 1)))])
            self._rules[where] = list(rules)
        return self._rules[where]

    def cell_rules(self, reference_of: Callable[[Element], ReferenceRule]) -> Iterator[CellRule]:
        """All cells in chunks, each with the points that are chosen for its element."""
        points = max(len(reference_of(own).weights) for own in self.elements.values())
        for cells in self.mesh.chunks(max(points, self.dofs.shape[1] ** 2 // _CHUNK_OF_MATRICES)):
            own = self._element_of(cells)
            yield CellRule(self.mesh, own, cells, reference_of(own), None, self.coordinates)

    def facet_rules(self, facets: Index) -> Iterator[CellRule]:
        """Some facets in chunks, each seen from its first cell."""
        mesh = self.mesh
        for cell_type, facet, cells, _ in mesh.topology.cells_on(facets):
            own = self.elements[cell_type]
            for part in chunks(len(cells), own.size**2 // _CHUNK_OF_MATRICES):
                for _, some in mesh.alike(cells[part]):
                    reference = own.facet_rules[facet]
                    yield CellRule(mesh, own, some, reference, None, self.coordinates, facet)

    def _integrands(
        self, terms: Sequence[Weighted], iterate: Iterate, trial_field: str | None
    ) -> Iterator[tuple[CellRule, Integrands]]:
        for where, alike in by_place(terms).items():
            for rule in self.rules(where):

                def lookup(field: str, derivative: Derivative, rule: CellRule = rule) -> Array:
                    return rule.values(self.local(iterate.states[field], rule), derivative)

                points = rule.points_for(term.coefficient for _, term in alike)
                yield rule, iterate.integrands(alike, points, lookup, trial_field)

    def matrix(self, terms: Sequence[Term], time: float) -> Sparse:
        return self.matrix_at([(1.0, term) for term in terms], Iterate({}, time))

    def vector(self, terms: Sequence[Term], time: float) -> Array:
        return self.vector_at([(1.0, term) for term in terms], Iterate({}, time), "")

    def matrix_at(self, terms: Sequence[Weighted], iterate: Iterate) -> Sparse:
        numbering = self._numbering

        def part_of(integrated: tuple[CellRule, Integrands]) -> CellPart:
            rule, integrands = integrated
            return rule.cells, numbering.padded(rule.element, rule.matrices(integrands))

        mapped = threaded_map if self._sums.is_compiled else map
        parts = mapped(part_of, self._integrands(terms, iterate, None))
        if is_worth_condensing(numbering.inner_size, self.element.size):
            return CellMatrices(cell_matrices(parts, *self.dofs.shape), self.dofs, self.size)
        return without_rounding(self._sums.matrix(parts))

    def vector_at(self, terms: Sequence[Weighted], iterate: Iterate, trial_field: str) -> Array:
        return self._summed(self._integrands(terms, iterate, trial_field))

    def _summed(self, loads: Iterable[tuple[CellRule, Integrands]]) -> Array:
        total = np.zeros(self.size)
        for rule, integrands in loads:
            dofs = self._numbering.of(rule.element, rule.cells)
            np.add.at(total, dofs.ravel(), rule.loads(integrands).ravel())
        return total

    def sparse(self, matrix: Sparse) -> Sparse:
        return matrix.sparse if isinstance(matrix, CellMatrices) else matrix

    def points(self, where: Where) -> Iterator[Points]:
        return (rule.points for rule in self.rules(where))

    def lumped(self, matrix: Sparse) -> Sparse:
        return sparse.diags_array(self.sparse(matrix).sum(axis=1), format="csr")

    def constraints(self, dirichlet: Collection[str], periodic: Collection[int]) -> Constraints:
        is_dirichlet = np.zeros(self.size, dtype=bool)
        for name in dirichlet:
            is_dirichlet[self._dofs_of(name)] = True
        if not periodic:
            free = np.flatnonzero(~is_dirichlet).astype(self.dofs.dtype)
            return Constraints([Factor(self.size, free)])
        kept, joined = np.unique(self._periodic_images(periodic), return_inverse=True)
        joining = as_matrix(joined[:, None], np.ones(self.size), len(kept))
        return Constraints([Factor(self.size, np.flatnonzero(~is_dirichlet[kept]), joining)])

    def _periodic_images(self, periodic: Collection[int]) -> Index:
        """For each degree of freedom, the one that it equals: itself, or one on the low sides."""
        from scipy.spatial import KDTree

        facets = self.mesh.topology.boundary_facets()
        corners = self.mesh.facet_corners(facets)
        images = np.arange(self.size)
        for axis in periodic:
            across = corners[axis]
            first = self.dofs_on(facets[(across == across.min()).all(axis=0)])
            last = self.dofs_on(facets[(across == across.max()).all(axis=0)])
            along = np.delete(self.nodes, axis, axis=0).T
            step = np.arange(self.size)
            step[last] = first[KDTree(along[first]).query(along[last])[1]]
            images = step[images]
        return images

    def operator(
        self,
        matrix: Sparse,
        constraints: Constraints,
        terms: Sequence[Weighted],
        time: float,
        iterate: Iterate | None = None,
    ) -> Operator:
        symmetric = is_symmetric([term for _, term in terms])
        blocks = partial(self._blocks, constraints)
        dimension = self.mesh.dimension
        operator: Operator
        if not isinstance(matrix, CellMatrices) or constraints.is_periodic:
            reduced = constraints.reduced(self.sparse(matrix))
            operator = MatrixOperator(reduced, dimension, symmetric, blocks)
        else:
            count = constraints.unknowns
            unknowns = np.full(self.size + 1, count, dtype=self.dofs.dtype)
            unknowns[constraints.numbers] = np.arange(count)
            cells = CellMatrices(matrix.local, unknowns[self.dofs], count)
            operator = CellOperator(cells, self._numbering.inner_size, dimension, symmetric, blocks)
        if self.degree > 1:
            operator.linear_functions = partial(self._linear_functions, constraints)
        return operator

    def _linear_functions(self, constraints: Constraints) -> Sparse:
        """The function of degree 1 of each free vertex, as a column of unknowns."""
        count, topology = constraints.unknowns, self.mesh.topology
        unknown_of = constraints.state(np.arange(1.0, count + 1)).astype(self.dofs.dtype) - 1
        # Each unknown takes its row from one of its places in the table of degrees of freedom.
        places = np.empty(count + 1, dtype=np.intp)
        places[np.append(unknown_of, -1)[self.dofs].ravel()] = np.arange(self.dofs.size)
        cells, functions = np.divmod(places[:-1], self.dofs.shape[1])
        weights = np.zeros((count, len(topology.t)))
        for block in topology.blocks:
            own = self.elements[block.cell_type]
            table = self._numbering.padded(
                own, element(block.cell_type, 1).at(own.nodes).shapes().T
            )
            rows = np.flatnonzero((cells >= block.cells.start) & (cells < block.cells.stop))
            weights[rows, : len(table)] = table.T[functions[rows]]
        free = np.unique(np.append(-1, unknown_of[self.vertex_dofs]), return_inverse=True)
        columns = (free[1][1:].astype(self.dofs.dtype) - 1)[topology.t.T[cells]]
        is_kept = (columns >= 0) & (weights != 0)
        starts = np.append(0, is_kept.sum(axis=1).cumsum()).astype(columns.dtype)
        shape = count, len(free[0]) - 1
        matrix = sparse.csr_array((weights[is_kept], columns[is_kept], starts), shape=shape)
        if constraints.is_periodic:
            matrix.sum_duplicates()
        return matrix

    def _blocks(self, constraints: Constraints, merge: int) -> Index:
        """A mesh has no rows of elements, so unknowns are sorted into squares of the mean size."""
        places = np.stack([constraints.unknowns_of(axis - axis.min()) for axis in self.nodes])
        return grid_elements((places / self.spacing + 1e-6).astype(np.intp), merge).labels

    def solve_mass(self, mass: Sparse, constraints: Constraints, load: Array) -> Array:
        # Scaled by its diagonal, a mass matrix is well conditioned on any mesh.
        matrix, unit = constraints.reduced(self.sparse(mass)), largest(load) or 1.0
        scaling = sparse.diags_array(1 / matrix.diagonal())
        return np.asarray(unit * cg(matrix, load / unit, rtol=1e-15, maxiter=1000, M=scaling)[0])

    def interpolant(self, function: Coefficient, constraints: Constraints) -> Array:
        # The function need not be defined on a Dirichlet boundary.
        dofs = np.flatnonzero(constraints.state(np.ones(constraints.unknowns)))
        state = np.zeros(self.size)
        state[dofs] = function(self._node_points(dofs))
        return constraints.unknowns_of(state)

    def boundary_values(self, name: str, function: Coefficient, time: float) -> tuple[Index, Array]:
        dofs = self._dofs_of(name)
        return dofs, np.broadcast_to(function(self._node_points(dofs), time), dofs.shape)

    def position(self, dof: int) -> Array:
        return self.nodes[:, dof]

    def table_at(self, points: Array, towards: Array | None = None) -> Sparse:
        """(points, functions). For `towards`, see `Mesh.cells_near`."""
        return self._table(*self.mesh.reference_points(points, towards))

    def _table(self, cells: Index, reference: Array) -> Sparse:
        """The functions at one reference point in each of some cells."""
        shapes = np.empty((len(cells), self.dofs.shape[1]))
        for rows, some in self.mesh.alike(cells):
            own = self._element_of(some)
            shapes[rows] = self._numbering.padded(own, own.at(reference[:, rows]).shapes())
        # The padding has weights of 0, so any column will do for it.
        return as_matrix(self.dofs[cells].clip(max=self.size - 1), shapes, self.size)

    def evaluator(self, points: Array) -> Callable[[Array], Array]:
        table = self.table_at(points)
        return lambda state: np.asarray(table @ state)

    def gradients_at(self, state: Array, points: Array) -> Array:
        """(coordinate, point). Where cells meet, it is the mean of theirs."""
        mesh = self.mesh
        best, in_best = mesh.reference_points(points)
        numbers, cells, outside = mesh.cells_near(points)
        is_other = (outside < _IN_A_CELL) & (cells != best[numbers])
        numbers, cells = numbers[is_other], cells[is_other]
        reference = np.hstack([in_best, mesh.reference_of(points[:, numbers], cells)])
        numbers, cells = np.append(np.arange(len(best)), numbers), np.append(best, cells)
        gradients = np.empty(reference.shape)
        for rows, some in mesh.alike(cells):
            own, at_points = self._element_of(some), reference[:, rows]
            tables = own.functions.values_and_gradients(at_points)[1:]
            along_axes = (tables * state[self._numbering.of(own, some)]).sum(axis=2)
            inverses = mesh.maps(some).own_jacobians(at_points).inverses
            gradients[:, rows] = (inverses * along_axes[:, None]).sum(axis=0)
        return np.stack([np.bincount(numbers, part) for part in gradients]) / np.bincount(numbers)

    def cell_samples(self, state: Array, cells: Cells, fractions: Array) -> Sample:
        """A state and its gradient on a grid in each of some cells, with no weights.

        The grid has these `fractions` along each axis of a cube. A simplex is a collapsed cube.
        """
        mesh, dimension = self.mesh, self.mesh.dimension
        cube = grid_points([fractions] * dimension)
        left = np.cumprod(np.vstack([np.ones_like(cube[:1]), 1 - cube[:-1]]), axis=0)
        places, gradient = np.empty((2, dimension, len(mesh.numbers_of(cells)), cube.shape[1]))
        values = np.empty(places.shape[1:])
        for rows, some in mesh.alike(cells):
            own = self._element_of(some)
            rule = CellRule(
                mesh, own, some, own.at(cube * left if own.cell_type.is_simplex else cube)
            )
            local = self.local(state, rule)
            places[:, rows] = coordinates_of(rule.points)
            values[rows] = rule.values(local, VALUE)
            for axis in range(dimension):
                gradient[axis, rows] = rule.values(local, (axis,))
        return Sample(at(places) | mesh.indicators(cells), np.ones(()), values, list(gradient))

    def peaks(self, state: Array) -> Peaks:
        samples = partial(self.cell_samples, state)
        return nodal_peaks(samples, state, self.dofs, self.degree, self.mesh.dimension)

    def vertices(self, state: Array) -> tuple[Points, Array]:
        return self._node_points(self.vertex_dofs), state[self.vertex_dofs]

    def embedded(self, other: "SimplexSpace", state: Array) -> Array:
        """The state that interpolates a function of another space on the same domain."""
        if other.mesh.topology is not self.mesh.topology:
            # On a crack, a node has the value of the face on which its own cell lies.
            inwards = self.mesh.centres[:, self._owners] - self.nodes
            lengths = np.linalg.norm(inwards, axis=0)
            towards = np.divide(inwards, lengths, out=np.zeros_like(inwards), where=lengths > 0)
            return np.asarray(other.table_at(self.nodes, towards) @ state)
        embedded = np.empty(self.size)
        for cell_type, cells in self.mesh.topology.blocks:
            own, theirs = self.elements[cell_type], other.elements[cell_type]
            local = state[other._numbering.of(theirs, cells)]
            embedded[self._numbering.of(own, cells)] = local @ theirs.at(own.nodes).shapes().T
        if other.mesh.geometric_degree != self.mesh.geometric_degree:
            # The two follow the arcs differently, so a reference point is not the same place.
            dofs = np.flatnonzero(np.isin(self._owners, self.mesh.curved[0].cells))
            dofs = dofs[dofs >= len(self.vertex_dofs)]
            owners = self._owners[dofs]
            reference = other.mesh.reference_of(self.nodes[:, dofs], owners)
            embedded[dofs] = other._table(owners, reference) @ state
        return embedded

    def cell_norms(self, state: Array, norm: Literal["l2", "h1", "max"]) -> Array:
        """For each cell, a function's L2 norm, H1 seminorm, or largest size on a lattice."""
        norms = np.empty(self.mesh.cell_count)
        for rule in self.cell_rules(lambda own: own.lattice if norm == "max" else own.cell_rule):
            local = self.local(state, rule)
            if norm == "max":
                norms[rule.cells] = np.abs(rule.values(local, VALUE)).max(axis=1)
                continue
            derivatives = self.element.derivatives(1 if norm == "h1" else 0)
            squares = sum(rule.values(local, derivative) ** 2 for derivative in derivatives)
            norms[rule.cells] = np.sqrt((squares * rule.weights).sum(axis=1))
        return norms

    def samples(self, state: Array, gradient: bool) -> Iterator[Sample]:
        axes = range(self.mesh.dimension) if gradient else ()
        for rule in self.cell_rules(lambda own: own.error_rule):
            local = self.local(state, rule)
            parts = [rule.values(local, (axis,)) for axis in axes]
            yield Sample(rule.points, rule.weights, rule.values(local, VALUE), parts)

    def extremes(self, state: Array) -> Iterator[tuple[Points, Array]]:
        for rule in self.cell_rules(lambda own: own.lattice):
            yield rule.points, rule.values(self.local(state, rule), VALUE)

    @cached_property
    def _integrals(self) -> Array:
        one: Integrands = {(VALUE, VALUE): np.ones(())}
        return self._summed((rule, one) for rule in self.rules(None))

    def integral(self, state: Array) -> float:
        return float(self._integrals @ state)

    @cached_property
    def volume(self) -> float:
        return float(self._integrals.sum())

    def quadrature(self) -> Rule | None:
        rules = list(self.rules(None))

        def joined(parts: Iterable[Array]) -> Array:
            pairs = zip(parts, rules, strict=True)
            return np.concatenate([np.broadcast_to(x, r.weights.shape).ravel() for x, r in pairs])

        points = {name: joined(rule.points[name] for rule in rules) for name in rules[0].points}
        return points, joined(rule.weights for rule in rules)

    def cell_lengths(self) -> tuple[Points, Sequence[Array]]:
        low, high = self.mesh.boxes(of_corners=True)
        centres = at(self.mesh.centres[..., None]) | self.mesh.indicators(slice(None))
        return centres, list((high - low)[..., None] / self.degree)

    def drawing(self, state: Array) -> Drawing:
        return drawing(self.mesh, self.elements, self._numbering, state)

    def mesh_lines(self) -> Array | None:
        if self.mesh.dimension == 2 and self.mesh.cell_count <= _DRAWN_CELLS:
            return edge_lines(self.mesh, np.arange(self.mesh.topology.facets.shape[1]))
        return None
