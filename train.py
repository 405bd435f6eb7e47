"""Run with --help for the options; installed as aegis-train."""

from aegis_agents.commands.train import main

if __name__ == "__main__":
    main()
