-- Constraints.

CREATE FUNCTION cqa_add_key(rel regclass, columns text[], name text DEFAULT NULL) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_key IS 'declares that no two rows should agree on these columns';

CREATE FUNCTION cqa_add_fd(rel regclass, lhs text[], rhs text[], name text DEFAULT NULL) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_fd IS 'declares that rows which agree on lhs should agree on rhs';

CREATE FUNCTION cqa_add_key(rel regclass, columns text, name text DEFAULT NULL) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_key(regclass, text, text) IS 'the same, with a list of columns as text';

CREATE FUNCTION cqa_add_fd(rel regclass, lhs text, rhs text, name text DEFAULT NULL) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_fd(regclass, text, text, text) IS 'the same, with a list of columns as text';

CREATE FUNCTION cqa_add_fd(rel regclass, lhs text[], rhs text, name text DEFAULT NULL) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_fd(regclass, text[], text, text) IS 'the same, with a list of columns as text';

CREATE FUNCTION cqa_add_fd(rel regclass, lhs text, rhs text[], name text DEFAULT NULL) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_fd(regclass, text, text[], text) IS 'the same, with a list of columns as text';

CREATE FUNCTION cqa_add_denial(tables text, condition text, name text DEFAULT NULL) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_denial IS 'declares that no rows of these tables should make the condition true';

CREATE FUNCTION cqa_drop_constraint(name text, if_exists boolean DEFAULT false) RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_drop_constraint IS 'removes a constraint, and says whether there was one';

CREATE FUNCTION _cqa_constraints() RETURNS TABLE (name text, kind text, tables regclass[], definition text)
    LANGUAGE c STABLE ROWS 20 AS 'MODULE_PATHNAME';

CREATE VIEW cqa_constraints AS SELECT * FROM _cqa_constraints();
COMMENT ON VIEW cqa_constraints IS 'the constraints on the relations that the current role owns or can read';
GRANT SELECT ON cqa_constraints TO PUBLIC;
