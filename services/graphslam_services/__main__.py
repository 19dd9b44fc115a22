"""`python -m graphslam_services` is the `graphslam` command."""

from graphslam_services.cli.app import main

if __name__ == "__main__":
    main()
