from bmsd.cli import main

main(prog_name="bmsd")
