"""This package refines the cells of any polyhedral mesh, by three planes through each cell."""
