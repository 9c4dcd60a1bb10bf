"""Two ordered maps and a heap of packs, changed by commits under one writer's lease."""
