CREATE FUNCTION cqa_suggest(rel regclass, max_columns integer DEFAULT 2)
RETURNS TABLE (kind text, lhs text[], rhs text[], score float8, rows_in_conflict bigint, statement text)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_suggest(regclass, integer) IS
    'The keys and dependencies that hold or nearly hold, likeliest first, each with the statement that registers it.';

CREATE FUNCTION cqa_blame(query text)
RETURNS TABLE (answers bigint, constraint_name text, conflict bigint, relation regclass, row_data jsonb)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
CREATE FUNCTION cqa_blame(query text, VARIADIC arguments "any")
RETURNS TABLE (answers bigint, constraint_name text, conflict bigint, relation regclass, row_data jsonb)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
CREATE FUNCTION cqa_blame(query text, VARIADIC arguments text[])
RETURNS TABLE (answers bigint, constraint_name text, conflict bigint, relation regclass, row_data jsonb)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_blame(text) IS
    'Each row of each conflict that keeps the query''s result from being certain, with how many answers it reaches.';
COMMENT ON FUNCTION cqa_blame(text, "any") IS
    'The conflicts that keep the query''s result from being certain. The trailing arguments are $1, $2 and so on.';
COMMENT ON FUNCTION cqa_blame(text, text[]) IS
    'The conflicts that keep the query''s result from being certain. The trailing arguments are $1, $2 and so on.';

CREATE FUNCTION cqa_dropped(rowtype anyelement)
RETURNS TABLE (dropped anyelement, kept anyelement, constraint_name text, certain boolean)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_dropped(anyelement) IS
    'Each row that cqa_repair leaves out, and the row that displaced it: cqa_dropped(NULL::customer).';

CREATE FUNCTION cqa_clean(rel regclass, log text, break_ties boolean DEFAULT false)
RETURNS TABLE (relation regclass, action text, count bigint)
LANGUAGE c VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_clean(regclass, text, boolean) IS
    'Deletes the rows that no preferred repair keeps, repoints their children, and logs every row in the table "log".';

CREATE FUNCTION cqa_undo(log regclass) RETURNS TABLE (relation regclass, action text, count bigint)
LANGUAGE c VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_undo(regclass) IS 'Puts back every row that cqa_clean has logged, and empties the log.';
