CREATE FUNCTION cqa_suggest(rel regclass, max_columns integer DEFAULT 2)
RETURNS TABLE (kind text, lhs text[], rhs text[], score float8, rows_in_conflict bigint, statement text)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_suggest(regclass, integer) IS
    'The keys and dependencies that hold or nearly hold, likeliest first, each with the statement that registers it.';
