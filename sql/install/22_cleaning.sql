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

-- With defaults on the full form, a call of two or three arguments would be ambiguous. The second form takes the calls
-- that name a later argument, and its type for the log lets the other forms win wherever they fit.
CREATE FUNCTION cqa_clean(rel regclass, log text, break_ties boolean, cascade boolean, only_where text)
RETURNS TABLE (relation regclass, action text, count bigint)
LANGUAGE c VOLATILE AS 'MODULE_PATHNAME';
CREATE FUNCTION cqa_clean(rel regclass, log varchar, break_ties boolean DEFAULT false, cascade boolean DEFAULT false,
                          only_where text DEFAULT NULL)
RETURNS TABLE (relation regclass, action text, count bigint)
LANGUAGE c VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_clean(regclass, text, boolean, boolean, text) IS
    'Cleans the rows that meet "only_where". With "cascade", it also merges the children that collide.';
COMMENT ON FUNCTION cqa_clean(regclass, varchar, boolean, boolean, text) IS
    'Cleans the rows that meet "only_where". With "cascade", it also merges the children that collide.';

CREATE FUNCTION cqa_undo(log regclass, conflicts bigint[]) RETURNS TABLE (relation regclass, action text, count bigint)
LANGUAGE c VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_undo(regclass, bigint[]) IS 'Puts back the rows of these conflicts, and removes their lines from the log.';

CREATE FUNCTION cqa_preview(rel regclass, break_ties boolean DEFAULT false, cascade boolean DEFAULT false,
                            only_where text DEFAULT NULL)
RETURNS TABLE (relation regclass, action text, count bigint, detail text)
LANGUAGE c VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_preview IS 'What cqa_clean would return, or all that would stop it. It changes and locks nothing.';

CREATE FUNCTION cqa_merge(rel regclass, pairs text, log text, cascade boolean DEFAULT false)
RETURNS TABLE (relation regclass, action text, count bigint)
LANGUAGE c VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_merge IS 'Merges the rows that a query names: a loser''s primary key, and then its winner''s.';

CREATE PROCEDURE cqa_clean_online(rel regclass, log text, break_ties boolean DEFAULT false, cascade boolean DEFAULT false,
                                  only_where text DEFAULT NULL, batch_size integer DEFAULT 1000)
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON PROCEDURE cqa_clean_online IS 'Does what cqa_clean does in many short transactions, which lock rows and not tables.';

CREATE FUNCTION cqa_migration(rel regclass, break_ties boolean DEFAULT false, cascade boolean DEFAULT false) RETURNS text
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_migration IS 'A script in plain SQL that cleans the table as cqa_clean would, on a server without the extension.';
