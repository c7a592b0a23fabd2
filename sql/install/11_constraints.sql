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

-- A default for the option would make the calls without it ambiguous, so it comes with a name and without one.
DO $declare$
DECLARE
    entry record;
    signature text;
BEGIN
    FOR entry IN
        SELECT pg_catalog.format('cqa_add_fd(rel regclass, lhs %s, rhs %s', lhs, rhs) AS start, 'ignore_nulls' AS flag,
               'cqa_add_fd' AS symbol, 'the same, where a NULL on the right may disagree with nothing' AS description
          FROM (VALUES ('text[]'), ('text')) AS l (lhs), (VALUES ('text[]'), ('text')) AS r (rhs)
        UNION ALL
        SELECT 'cqa_add_denial(tables text, condition text', 'distinct_rows',
               'cqa_add_denial', 'the same, where the aliases may have to stand for different rows'
    LOOP
        FOREACH signature IN ARRAY ARRAY['%s, %s boolean)', '%s, name text, %s boolean)'] LOOP
            signature := pg_catalog.format(signature, entry.start, entry.flag);
            EXECUTE pg_catalog.format('CREATE FUNCTION %s RETURNS text LANGUAGE c AS %L, %L',
                signature, 'MODULE_PATHNAME', entry.symbol);
            EXECUTE pg_catalog.format('COMMENT ON FUNCTION %s IS %L', signature, entry.description);
        END LOOP;
    END LOOP;
END
$declare$;

CREATE FUNCTION cqa_add_constraint(statement text, name text DEFAULT NULL) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_constraint IS
    'declares the constraint of a CREATE UNIQUE INDEX or ALTER TABLE statement, without running it';

CREATE FUNCTION cqa_add_constraints(script text) RETURNS SETOF text
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_constraints IS 'declares every constraint of a migration, without running it';

CREATE FUNCTION cqa_import(rel regclass DEFAULT NULL) RETURNS SETOF text
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_import IS
    'declares the invalid unique indexes and the constraints that are NOT VALID, of one table or of all your own';

CREATE FUNCTION cqa_drop_constraint(name text, if_exists boolean DEFAULT false) RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_drop_constraint IS 'removes a constraint, and says whether there was one';

CREATE FUNCTION _cqa_constraints() RETURNS TABLE (name text, kind text, tables regclass[], definition text)
    LANGUAGE c STABLE ROWS 20 AS 'MODULE_PATHNAME';

CREATE VIEW cqa_constraints AS SELECT * FROM _cqa_constraints();
COMMENT ON VIEW cqa_constraints IS 'the constraints on the relations that the current role owns or can read';
GRANT SELECT ON cqa_constraints TO PUBLIC;
