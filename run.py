"""Run t4exp from a checkout: python run.py --help"""

from t4exp.app.cli import main

if __name__ == "__main__":
    main()
