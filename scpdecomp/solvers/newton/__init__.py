"""A primal-dual interior-point method for smooth nonconvex problems over cones."""
