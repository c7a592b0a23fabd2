\echo Use "CREATE EXTENSION cqa_ext" to load this file. \quit

-- Where constraints and preferences are kept.

-- Like regclass, but a name that matches no relation is kept as it is. So a dump that leaves out
-- a constrained table still restores the constraints of all others.
CREATE TYPE _cqa_relation;

CREATE FUNCTION _cqa_relation_in(cstring) RETURNS _cqa_relation
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';

CREATE FUNCTION _cqa_relation_out(_cqa_relation) RETURNS cstring
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';

CREATE TYPE _cqa_relation (INPUT = _cqa_relation_in, OUTPUT = _cqa_relation_out, LIKE = bytea);
COMMENT ON TYPE _cqa_relation IS 'internal: a reference to a relation that survives a partial restore';

-- Lends the type the ordering that the primary key needs.
CREATE CAST (_cqa_relation AS bytea) WITHOUT FUNCTION AS IMPLICIT;

CREATE TABLE _cqa_catalog (
    name       text COLLATE "C" NOT NULL, -- empty for a preference
    kind       text NOT NULL CHECK (kind IN ('key', 'fd', 'denial', 'rank', 'majority')),
    relations  _cqa_relation[] NOT NULL,
    aliases    text[] NOT NULL, -- one for each relation of a denial; none if its only table has none
    columns    text[] NOT NULL, -- a key, or the left side of a dependency
    dependents text[] NOT NULL, -- the right side of a dependency
    expression text NOT NULL,   -- a condition or a rank, as the server deparses it
    schemas    text[] NOT NULL, -- what the expression needs on the search path after pg_catalog
    session    bigint,          -- for temporary relations, the connection that they belong to
    PRIMARY KEY (name, relations)
);
COMMENT ON TABLE _cqa_catalog IS 'internal: read cqa_constraints and cqa_preferences instead';

SELECT pg_catalog.pg_extension_config_dump('_cqa_catalog', 'WHERE session IS NULL');

-- Any role may run pg_dump. As in pg_constraint, a definition is no secret.
GRANT SELECT ON _cqa_catalog TO PUBLIC;

-- A restore writes the table by COPY. Nobody else may, whatever a GRANT on all tables has given them.
CREATE FUNCTION _cqa_catalog_guard() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    is_known boolean;
BEGIN
    IF TG_LEVEL = 'ROW' THEN
        -- A dump of one table holds every entry, some of which the database may have already.
        EXECUTE format('SELECT EXISTS (SELECT FROM %s c WHERE c.name = $1 AND c.*::text = $2)', TG_RELID::regclass)
            INTO is_known USING NEW.name, NEW::text;
        RETURN CASE WHEN is_known THEN NULL ELSE NEW END;
    END IF;
    IF TG_OP = 'TRUNCATE' OR NOT pg_has_role((SELECT relowner FROM pg_class WHERE oid = TG_RELID), 'USAGE') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for %s on table _cqa_catalog', TG_OP),
            DETAIL = 'It holds the constraints and preferences of cqa_ext.',
            HINT = 'Use cqa_drop_constraint() and the other functions, or restore a dump as a superuser.';
    END IF;
    RETURN NULL;
END
$$;

CREATE TRIGGER guard BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON _cqa_catalog
    FOR EACH STATEMENT EXECUTE FUNCTION _cqa_catalog_guard();
CREATE TRIGGER skip_known BEFORE INSERT ON _cqa_catalog FOR EACH ROW EXECUTE FUNCTION _cqa_catalog_guard();

CREATE FUNCTION _cqa_catalog_changed() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME';

CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON _cqa_catalog
    FOR EACH ROW EXECUTE FUNCTION _cqa_catalog_changed();
ALTER TABLE _cqa_catalog ENABLE ALWAYS TRIGGER guard, ENABLE ALWAYS TRIGGER skip_known, ENABLE ALWAYS TRIGGER changed;

CREATE FUNCTION _cqa_follow_ddl() RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME';

-- These two must have the same tags, but for the last one of the second.
CREATE EVENT TRIGGER _cqa_before_ddl ON ddl_command_start
    WHEN TAG IN (
        'ALTER COLLATION', 'ALTER DOMAIN', 'ALTER EXTENSION', 'ALTER FOREIGN TABLE', 'ALTER FUNCTION',
        'ALTER INDEX', 'ALTER MATERIALIZED VIEW', 'ALTER OPERATOR', 'ALTER ROUTINE', 'ALTER SCHEMA',
        'ALTER SEQUENCE', 'ALTER TABLE', 'ALTER TEXT SEARCH CONFIGURATION',
        'ALTER TEXT SEARCH DICTIONARY', 'ALTER TYPE', 'ALTER VIEW', 'DROP FUNCTION', 'DROP OPERATOR',
        'DROP ROUTINE')
    EXECUTE FUNCTION _cqa_follow_ddl();

CREATE EVENT TRIGGER _cqa_after_ddl ON ddl_command_end
    WHEN TAG IN (
        'ALTER COLLATION', 'ALTER DOMAIN', 'ALTER EXTENSION', 'ALTER FOREIGN TABLE', 'ALTER FUNCTION',
        'ALTER INDEX', 'ALTER MATERIALIZED VIEW', 'ALTER OPERATOR', 'ALTER ROUTINE', 'ALTER SCHEMA',
        'ALTER SEQUENCE', 'ALTER TABLE', 'ALTER TEXT SEARCH CONFIGURATION',
        'ALTER TEXT SEARCH DICTIONARY', 'ALTER TYPE', 'ALTER VIEW', 'DROP FUNCTION', 'DROP OPERATOR',
        'DROP ROUTINE', 'CREATE MATERIALIZED VIEW')
    EXECUTE FUNCTION _cqa_follow_ddl();

CREATE EVENT TRIGGER _cqa_after_drop ON sql_drop EXECUTE FUNCTION _cqa_follow_ddl();

ALTER EVENT TRIGGER _cqa_before_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER _cqa_after_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER _cqa_after_drop ENABLE ALWAYS;

-- Constraints.

CREATE FUNCTION cqa_add_key(rel regclass, columns text[], name text DEFAULT NULL) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_key IS 'declares that no two rows should agree on these columns';

CREATE FUNCTION cqa_add_fd(rel regclass, lhs text[], rhs text[], name text DEFAULT NULL) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_fd IS 'declares that rows which agree on lhs should agree on rhs';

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

-- Preferences.

CREATE FUNCTION cqa_prefer(rel regclass, rank text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_prefer IS 'lets the row of higher rank win a conflict; a NULL rank removes the preference';

CREATE FUNCTION cqa_prefer_majority(rel regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_prefer_majority IS 'lets the row that is in fewer violations win a conflict';

CREATE FUNCTION _cqa_preferences() RETURNS TABLE (relation regclass, kind text, rank text)
    LANGUAGE c STABLE ROWS 20 AS 'MODULE_PATHNAME';

CREATE VIEW cqa_preferences AS SELECT * FROM _cqa_preferences();
COMMENT ON VIEW cqa_preferences IS 'the preferences of the relations that the current role owns or can read';
GRANT SELECT ON cqa_preferences TO PUBLIC;

-- Each function that takes a query has three forms: without values for the query's parameters, with
-- values of any types, and with strings, which is how drivers send values that have no type.
-- They are STABLE, so that all statements of a call use the calling statement's snapshot.
DO $declare$
DECLARE
    entry record;
    rest text;
    signature text;
BEGIN
    FOR entry IN SELECT * FROM (VALUES
        ('cqa_holds', 'query text', 'boolean',
         'Whether the query is true in every repair.'),
        ('cqa_truth', 'query text', 'boolean',
         'True if the query is true in every repair, false if in none, NULL if the repairs differ.'),
        ('cqa_answers', 'query text', 'SETOF record',
         'The certain answers: the rows that the query returns on every repair.'),
        ('cqa_possible', 'query text', 'SETOF record',
         'The possible answers: the rows that the query returns on some repair.'),
        ('cqa_classify', 'query text', 'TABLE (answer jsonb, certain boolean)',
         'Each possible answer, and whether it is certain.'),
        ('cqa_ranges', 'query text', 'SETOF record',
         'For each group, the least and greatest value of each aggregate over the repairs, and whether all have the group.'),
        ('cqa_why_not', 'query text, answer jsonb',
         'TABLE (action text, relation regclass, row_data jsonb, constraint_name text)',
         'Rows to keep and to drop that give a repair without the answer. Pass NULL for a true/false query.'),
        ('cqa_rewrite', 'query text', 'text',
         'Plain SQL that returns the certain answers on a server without the extension.'),
        ('cqa_explain', 'query text', 'TABLE (strategy text, reason text, details jsonb)',
         'Runs the query, and tells which strategy found its certain answers, why, and in what time.')
    ) AS functions (name, arguments, result, description) LOOP
        FOREACH rest IN ARRAY ARRAY['', ', VARIADIC arguments "any"', ', VARIADIC arguments text[]'] LOOP
            signature := pg_catalog.format('%I(%s%s)', entry.name, entry.arguments, rest);
            EXECUTE pg_catalog.format('CREATE FUNCTION %s RETURNS %s LANGUAGE c STABLE AS %L, %L',
                signature, entry.result, 'MODULE_PATHNAME', entry.name);
            EXECUTE pg_catalog.format('COMMENT ON FUNCTION %s IS %L', signature, pg_catalog.concat(entry.description,
                CASE WHEN rest <> '' THEN ' The trailing arguments are the values of $1, $2 and so on.' END));
        END LOOP;
    END LOOP;
END
$declare$;

CREATE FUNCTION cqa_summary()
RETURNS TABLE (constraint_name text, conflicts bigint, rows_in_conflict bigint, total_rows bigint)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_summary() IS
    'For each constraint: its conflicts, the rows in them, and the rows of its tables.';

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

-- What the extension's own statements call to build lineage. Outside those, each raises an error.
-- Their state is in the calling backend, so no parallel worker may run them.

CREATE FUNCTION _cqa_row(oid, tid) RETURNS bigint
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_row';

CREATE FUNCTION _cqa_and(VARIADIC "any") RETURNS bigint
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_and';

CREATE FUNCTION _cqa_or(VARIADIC "any") RETURNS bigint
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_or';

CREATE FUNCTION _cqa_not(bigint) RETURNS bigint
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_not';

CREATE FUNCTION _cqa_any_step(bigint, bigint) RETURNS bigint
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_or';

CREATE AGGREGATE _cqa_any(bigint) (sfunc = _cqa_any_step, stype = bigint, initcond = '0', parallel = restricted);

CREATE FUNCTION _cqa_cases(bigint) RETURNS SETOF bigint ROWS 1
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_cases';

CREATE FUNCTION _cqa_cases(bigint, bigint) RETURNS SETOF bigint ROWS 1
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_cases';

CREATE FUNCTION _cqa_copies(bigint[], bigint[], boolean) RETURNS bigint[]
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_copies';

CREATE FUNCTION _cqa_index_step(bigint, boolean, bigint, VARIADIC "any") RETURNS bigint
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_index';

CREATE AGGREGATE _cqa_index(boolean, bigint, VARIADIC "any") (sfunc = _cqa_index_step, stype = bigint, parallel = restricted);

-- The cost puts it after a query's ordinary conditions, which may guard its arguments against errors.
CREATE FUNCTION _cqa_find(bigint, VARIADIC "any") RETURNS bigint COST 10
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_find';

CREATE FUNCTION _cqa_spelled(boolean) RETURNS boolean
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_spelled';

-- The cost puts it after a query's ordinary conditions, so that fewer rows are asked about.
CREATE FUNCTION _cqa_kept(oid, tid) RETURNS boolean COST 10
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'cqa_lineage_kept';

-- For applications that cannot call the functions: certain views, and mode certain.

CREATE FUNCTION cqa_create_view(name text, query text) RETURNS regclass
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_create_view IS 'creates a view of the certain answers of a query';

CREATE FUNCTION _cqa_view_support(internal) RETURNS internal
    LANGUAGE c STRICT AS 'MODULE_PATHNAME';

-- Every certain view names this function, so every dump of one does.
CREATE FUNCTION _cqa_view(boolean) RETURNS SETOF record
    LANGUAGE c STABLE SUPPORT _cqa_view_support AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION _cqa_view IS 'internal: the certain answers of the query in its argument, EXISTS (query)';

CREATE FUNCTION _cqa_view_rows(internal) RETURNS SETOF record
    LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME';

CREATE FUNCTION cqa_set_mode(mode text, for_role regrole DEFAULT NULL) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_set_mode IS
    'sets the mode, certain or off, of this connection or of a role''s new connections to this database';

