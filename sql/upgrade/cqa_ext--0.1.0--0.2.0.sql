\echo Use "ALTER EXTENSION cqa_ext UPDATE" to load this file. \quit

-- A role with the privilege TRIGGER could replace the catalog's triggers, or add its own.
DO $$
DECLARE
    name text;
BEGIN
    FOR name IN SELECT tgname FROM pg_catalog.pg_trigger
                 WHERE tgrelid OPERATOR(pg_catalog.=) '_cqa_catalog'::pg_catalog.regclass::pg_catalog.oid
                   AND NOT tgisinternal LOOP
        EXECUTE pg_catalog.format('DROP TRIGGER %I ON _cqa_catalog', name);
    END LOOP;
END
$$;

CREATE TRIGGER guard BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON _cqa_catalog
    FOR EACH STATEMENT EXECUTE FUNCTION _cqa_catalog_guard();
CREATE TRIGGER skip_known BEFORE INSERT ON _cqa_catalog FOR EACH ROW EXECUTE FUNCTION _cqa_catalog_guard();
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

CREATE FUNCTION cqa_summary(rel regclass)
RETURNS TABLE (constraint_name text, conflicts bigint, rows_in_conflict bigint, total_rows bigint)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_summary(regclass) IS
    'For each constraint of one relation: the conflicts that it has a row in, their rows, and the rows of its tables.';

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

ALTER TABLE _cqa_catalog ADD callees text[], ADD modifiers text[] NOT NULL DEFAULT '{}',
    DROP CONSTRAINT _cqa_catalog_kind_check,
    ADD CONSTRAINT _cqa_catalog_kind_check CHECK (kind IN (
        'key', 'fd', 'denial', 'check', 'exclusion', 'foreign key', 'rank', 'order', 'majority'));

CREATE OR REPLACE FUNCTION _cqa_catalog_guard() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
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

-- The table's trigger then records each expression's functions.
UPDATE _cqa_catalog SET callees = NULL;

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

COMMENT ON FUNCTION cqa_set_mode IS
    'sets the mode, certain, repaired or off, of this connection or of a role''s new connections to this database';

-- Without this one, cqa_repair('customer') would fail in the parser, with no word of what to type.
CREATE FUNCTION cqa_repair(name text) RETURNS void
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'cqa_repair_by_name';
COMMENT ON FUNCTION cqa_repair(text) IS 'Raises an error that says how to name the table.';

CREATE FUNCTION cqa_prefer_first(rel regclass, order_by text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_prefer_first IS 'lets the row that sorts first win a conflict';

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

-- A new form of a function gets the privileges of the form that 0.1.0 had, so that a REVOKE or GRANT still holds.
DO $$
DECLARE
    path text := pg_catalog.current_setting('search_path');
    old pg_catalog.oid[] := ARRAY['cqa_add_key(regclass, text[], text)', 'cqa_add_fd(regclass, text[], text[], text)',
        'cqa_add_denial(text, text, text)', 'cqa_summary()', 'cqa_repair(anyelement)', 'cqa_create_view(text, text)',
        '_cqa_view(boolean)']::pg_catalog.regprocedure[];
    form record;
    granted record;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    FOR form IN SELECT n.oid::regprocedure AS name, o.proacl AS wanted
                  FROM pg_proc o JOIN pg_proc n USING (proname, pronamespace)
                       JOIN pg_depend d ON (d.classid, d.objid, d.deptype) = (n.tableoid, n.oid, 'e')
                       JOIN pg_extension e ON (e.oid, e.extname) = (d.refobjid, 'cqa_ext')
                 WHERE o.oid = ANY (old) AND n.oid <> o.oid AND o.proacl IS NOT NULL LOOP
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', form.name);
        FOR granted IN SELECT * FROM aclexplode(nullif(form.wanted, '{}')) LOOP
            EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s %s', form.name,
                           CASE granted.grantee WHEN 0 THEN 'PUBLIC' ELSE granted.grantee::regrole::text END,
                           CASE WHEN granted.is_grantable THEN 'WITH GRANT OPTION' END);
        END LOOP;
        -- They are the database's privileges, not the extension's: pg_dump must write them.
        DELETE FROM pg_init_privs WHERE (classoid, objoid) = ('pg_proc'::regclass, form.name);
        DELETE FROM pg_shdepend WHERE (classid, objid, deptype) = ('pg_proc'::regclass, form.name, 'i')
                                  AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database());
    END LOOP;
    PERFORM set_config('search_path', path, true);
END
$$;
