-- Each function, and whether it is an aggregate, volatile, or surely DuckDB's own: a Python function is internal too.
-- A survey's own macros are aggregates, with bodies too long to be worth parsing.
SELECT function_name, bool_or(function_type = 'aggregate' OR ours), bool_or(stability = 'VOLATILE'),
       bool_or(internal AND (description IS NOT NULL OR function_type IN ('macro', 'window'))),
       list(macro_definition) FILTER (function_type = 'macro' AND NOT ours),
       any_value(parameters) FILTER (function_type = 'macro')
FROM (SELECT *, coalesce(parameters[-1] = {row}, false) AS ours FROM duckdb_functions())
WHERE function_type IN ('scalar', 'aggregate', 'macro', 'window') AND internal = ?
GROUP BY function_name
