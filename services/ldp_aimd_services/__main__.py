from ldp_aimd_services.cli import main

main()
