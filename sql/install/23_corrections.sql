-- Correcting cells.

CREATE FUNCTION cqa_corrections(rel regclass, min_share float8 DEFAULT 0.75, weight text DEFAULT NULL)
RETURNS TABLE (row_data jsonb, column_name text, old_value text, new_value text, votes float8, total float8,
               constraint_names text[])
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_corrections IS 'The cells that the table''s dependencies outvote, each with the value that wins.';

CREATE FUNCTION cqa_correct(rel regclass, log text, min_share float8 DEFAULT 0.75, weight text DEFAULT NULL,
                            only_where text DEFAULT NULL)
RETURNS TABLE (relation regclass, action text, count bigint)
LANGUAGE c VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_correct IS 'Sets the cells that cqa_corrections lists, and logs every row in the table "log".';
