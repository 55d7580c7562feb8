"""Which rank computes what, on which device, and how ranks talk to each other.

`mpi` joins the ranks that pack, predict and verify; `world` joins those that train. `plan` deals a batch out among
them. A training rank learns its place from `identity`, takes its device in `hardware`, and finds the others by
`rendezvous`. Other folders may import any module here.
"""
