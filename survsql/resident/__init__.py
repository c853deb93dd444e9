"""What a connection keeps between queries: replicate weights, with compiled loops over them, and compiled statements.

DuckDB still filters and joins. It hands over each row's number, its keys and its values, which is far quicker than
reading every weight, and the results go back for the rest of the query. Whatever goes wrong here, the query runs in
SQL instead.
"""
