def check_memory(topology, scheme, parts):
    pass

def default_restart(n_dofs):
    return int(min(60, max(20, 2.4e9 / 12 / n_dofs)))
