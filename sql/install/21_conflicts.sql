CREATE FUNCTION cqa_summary()
RETURNS TABLE (constraint_name text, conflicts bigint, rows_in_conflict bigint, total_rows bigint)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_summary() IS
    'For each constraint: its conflicts, the rows in them, and the rows of its tables.';

CREATE FUNCTION cqa_summary(rel regclass)
RETURNS TABLE (constraint_name text, conflicts bigint, rows_in_conflict bigint, total_rows bigint)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_summary(regclass) IS
    'For each constraint of one relation: the conflicts that it has a row in, their rows, and the rows of its tables.';

CREATE FUNCTION cqa_conflicts(rel regclass DEFAULT NULL)
RETURNS TABLE (constraint_name text, conflict bigint, relation regclass, row_data jsonb)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_conflicts(regclass) IS
    'Each row of each conflict, or of the conflicts that one relation has a row in.';

CREATE FUNCTION cqa_graph(rel regclass DEFAULT NULL, max_rows integer DEFAULT 200) RETURNS text
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_graph(regclass, integer) IS
    'The conflict hypergraph in Graphviz DOT, cut at max_rows rows.';

CREATE FUNCTION cqa_repair(rowtype anyelement) RETURNS SETOF anyelement
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_repair(anyelement) IS
    'One table''s rows in one preferred repair, the same at each call: cqa_repair(NULL::customer).';

-- Without this one, cqa_repair('customer') would fail in the parser, with no word of what to type.
CREATE FUNCTION cqa_repair(name text) RETURNS void
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'cqa_repair_by_name';
COMMENT ON FUNCTION cqa_repair(text) IS 'Raises an error that says how to name the table.';
