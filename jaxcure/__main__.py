from jaxcure.cli import main

main(prog_name="jaxcure")
