"""Time schemes, over any assembler and any solver."""
