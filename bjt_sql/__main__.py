from bjt_sql.cli import main

main()
