"""`python -m traffic_gym`, the same as `traffic-gym`."""

from traffic_gym.cli import main

if __name__ == "__main__":
    main()
