"""`python -m msm_revfix` is the `msm-revfix` command."""

from msm_revfix.cli import main

if __name__ == "__main__":
    main()
