"""How fast the product is: workloads, peers and timing, for `tabwm bench` and `bench/`."""
