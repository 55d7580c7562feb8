from .synthetic import Planet as Planet, Size as Size
