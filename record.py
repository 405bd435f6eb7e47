"""Record a policy as a Minari data set; `python record.py --help` lists the options."""

from aegis_agents.commands.record import main

if __name__ == "__main__":
    main()
