from harvestopt.interface.cli import main

if __name__ == "__main__":
    main(prog_name="harvestopt")
