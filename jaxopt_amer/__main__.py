from jaxopt_amer.cli.main import main

main()
