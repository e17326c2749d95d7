"""The proximal steps of the blocks that both ADMM methods split the problem into."""
