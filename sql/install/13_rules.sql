-- Rules for cleaning.

CREATE FUNCTION cqa_set_winners(rel regclass, assignments text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_set_winners IS 'says what a clean sets in the winner of a merge; NULL removes the rule';

CREATE FUNCTION cqa_set_losers(name text, assignments text, move_children boolean DEFAULT false) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_set_losers IS
    'has a clean update a constraint''s losers instead of deleting them; NULL removes the rule';

CREATE FUNCTION cqa_add_reference(child regclass, columns text, parent regclass, parent_columns text DEFAULT NULL,
                                  condition text DEFAULT NULL, name text DEFAULT NULL) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_reference IS 'has a clean repoint columns that refer to a table without a foreign key';

CREATE FUNCTION cqa_drop_reference(name text, if_exists boolean DEFAULT false) RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_drop_reference IS 'removes a reference, and says whether there was one';

CREATE FUNCTION _cqa_rules() RETURNS TABLE (name text, kind text, relation regclass, definition text)
    LANGUAGE c STABLE ROWS 20 AS 'MODULE_PATHNAME';

CREATE VIEW cqa_rules AS SELECT * FROM _cqa_rules();
COMMENT ON VIEW cqa_rules IS 'the rules of the tables that the current role owns or can read';
GRANT SELECT ON cqa_rules TO PUBLIC;

-- A strict step is not called for NULL, and its first state is the first value.
CREATE FUNCTION _cqa_keep_first(anyelement, anyelement) RETURNS anyelement
    LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE AS 'SELECT $1';

CREATE AGGREGATE cqa_first(anyelement) (SFUNC = _cqa_keep_first, STYPE = anyelement, PARALLEL = SAFE);
COMMENT ON AGGREGATE cqa_first(anyelement) IS 'the first value that is not NULL';
