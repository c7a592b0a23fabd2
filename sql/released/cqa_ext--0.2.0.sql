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
    kind       text NOT NULL CHECK (kind IN (
        'key', 'fd', 'denial', 'check', 'exclusion', 'foreign key', 'rank', 'order', 'majority')),
    relations  _cqa_relation[] NOT NULL,
    aliases    text[] NOT NULL, -- one for each relation of a denial; none if its only table has none
    columns    text[] NOT NULL, -- a key, the left side of a dependency, or the columns that refer
    dependents text[] NOT NULL, -- the right side of a dependency, or the columns that they refer to
    expression text NOT NULL,   -- a condition or a rank, as the server deparses it
    schemas    text[] NOT NULL, -- what the expression needs on the search path after pg_catalog
    session    bigint,          -- for temporary relations, the connection that they belong to
    callees    text[],          -- the signatures of the functions that the expression calls, if not built in
    modifiers  text[] NOT NULL DEFAULT '{}', -- such as 'primary' or 'match full'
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
        EXECUTE format('SELECT EXISTS (SELECT FROM %s c WHERE c.name = $1 AND to_jsonb(c) - $2 = $3 - $2)',
                       TG_RELID::regclass)
            INTO is_known USING NEW.name, 'callees'::text, to_jsonb(NEW);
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

-- The privilege TRIGGER would let a role replace the guard, or have a restore run its code.
CREATE FUNCTION _cqa_guard_triggers() RETURNS event_trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_event_trigger_ddl_commands() command
                      JOIN pg_trigger t ON (t.tableoid, t.oid) = (command.classid, command.objid)
                      JOIN pg_class c ON c.oid = t.tgrelid
                WHERE c.relname = '_cqa_catalog' AND NOT pg_has_role(c.relowner, 'USAGE')) THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'permission denied to put a trigger on table _cqa_catalog',
            DETAIL = 'It holds the constraints and preferences of cqa_ext.';
    END IF;
END
$$;

CREATE EVENT TRIGGER _cqa_guard_triggers ON ddl_command_end WHEN TAG IN ('CREATE TRIGGER')
    EXECUTE FUNCTION _cqa_guard_triggers();
ALTER EVENT TRIGGER _cqa_guard_triggers ENABLE ALWAYS;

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

-- Preferences.

CREATE FUNCTION cqa_prefer(rel regclass, rank text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_prefer IS 'lets the row of higher rank win a conflict; a NULL rank removes the preference';

CREATE FUNCTION cqa_prefer_first(rel regclass, order_by text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_prefer_first IS 'lets the row that sorts first win a conflict';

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

-- The aggregate through which parallel workers share a scan for conflicts. Outside such a scan, it raises an error.

CREATE FUNCTION _cqa_group_step(internal, text, oid, tid, VARIADIC "any") RETURNS internal
LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME';

CREATE FUNCTION _cqa_group_send(internal) RETURNS bytea
LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';

CREATE FUNCTION _cqa_group_receive(bytea, internal) RETURNS internal
LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';

CREATE FUNCTION _cqa_group_combine(internal, internal) RETURNS internal
LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME';

CREATE AGGREGATE _cqa_group(text, oid, tid, VARIADIC "any") (
    stype = internal, sfunc = _cqa_group_step, serialfunc = _cqa_group_send, deserialfunc = _cqa_group_receive,
    combinefunc = _cqa_group_combine, finalfunc = _cqa_group_send, parallel = safe
);

-- For applications that cannot call the functions: certain views, and the modes.

CREATE FUNCTION cqa_create_view(name text, query text) RETURNS regclass
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_create_view(text, text) IS 'creates a view of the certain answers of a query';

CREATE FUNCTION _cqa_view_support(internal) RETURNS internal
    LANGUAGE c STRICT AS 'MODULE_PATHNAME';

-- Every certain view names this function, so every dump of one does.
CREATE FUNCTION _cqa_view(boolean) RETURNS SETOF record
    LANGUAGE c STABLE SUPPORT _cqa_view_support AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION _cqa_view(boolean) IS
    'internal: the certain answers of the query in its argument, EXISTS (query)';

CREATE FUNCTION _cqa_view_rows(internal) RETURNS SETOF record
    LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME';

CREATE FUNCTION cqa_set_mode(mode text, for_role regrole DEFAULT NULL) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_set_mode IS
    'sets the mode, certain, repaired or off, of this connection or of a role''s new connections to this database';

-- With defaults on one function, a call that gives only the first two arguments would be ambiguous.
CREATE FUNCTION cqa_create_view(name text, query text, mode text, replace boolean DEFAULT false) RETURNS regclass
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_create_view(text, text, text, boolean) IS
    'creates or replaces a view of what a query returns in mode certain or repaired';

CREATE FUNCTION cqa_create_view(name text, query text, replace boolean) RETURNS regclass
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_create_view(text, text, boolean) IS 'creates or replaces a view of the certain answers of a query';

CREATE FUNCTION _cqa_view(boolean, text) RETURNS SETOF record
    LANGUAGE c STABLE SUPPORT _cqa_view_support AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION _cqa_view(boolean, text) IS 'internal: what the query in EXISTS (query) returns in a mode';

-- What mode repaired adds to a query. Only the extension can give them their first argument.
CREATE FUNCTION _cqa_in_repair_support(internal) RETURNS internal
    LANGUAGE c STRICT AS 'MODULE_PATHNAME';

CREATE FUNCTION _cqa_in_repair(internal, oid, tid) RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL SAFE COST 0.1 SUPPORT _cqa_in_repair_support AS 'MODULE_PATHNAME';

CREATE FUNCTION _cqa_repaired_rows(internal, anyelement) RETURNS SETOF anyelement
    LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME';

