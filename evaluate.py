"""Run with --help for the options; installed as aegis-evaluate."""

from aegis_agents.commands.evaluate import main

if __name__ == "__main__":
    main()
