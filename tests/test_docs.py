def run_examples(*a, **k):
    return 1
