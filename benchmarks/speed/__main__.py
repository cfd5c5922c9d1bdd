from benchmarks.runner import run_parts

if __name__ == "__main__":
    run_parts("benchmarks.speed")
