-- Where constraints, preferences and rules are kept.

-- Tools that compare the application's schema with its models would drop a table of ours there.
CREATE SCHEMA _cqa;
COMMENT ON SCHEMA _cqa IS 'internal: the tables of cqa_ext';
GRANT USAGE ON SCHEMA _cqa TO PUBLIC;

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

CREATE TABLE _cqa._cqa_catalog (
    name       text COLLATE "C" NOT NULL, -- empty for a preference and a rule for winners
    kind       text NOT NULL CHECK (kind IN (
        'key', 'fd', 'denial', 'check', 'exclusion', 'foreign key', 'rank', 'order', 'majority',
        'winners', 'losers', 'reference')),
    relations  _cqa_relation[] NOT NULL,
    aliases    text[] NOT NULL, -- one for each relation of a denial; none if its only table has none
    columns    text[] NOT NULL, -- a key, the left side of a dependency, or the columns that refer
    dependents text[] NOT NULL, -- the right side of a dependency, or the columns that they refer to
    expression text NOT NULL,   -- a condition, a rank or a SET list, as the server deparses it
    schemas    text[] NOT NULL, -- what the expression needs on the search path after pg_catalog
    session    bigint,          -- for temporary relations, the connection that they belong to
    callees    text[],          -- the signatures of the functions that the expression calls, if not built in
    modifiers  text[] NOT NULL DEFAULT '{}', -- such as 'primary' or 'match full'
    PRIMARY KEY (name, relations, kind)
);
COMMENT ON TABLE _cqa._cqa_catalog IS 'internal: read cqa_constraints and cqa_preferences instead';

SELECT pg_catalog.pg_extension_config_dump('_cqa._cqa_catalog', 'WHERE session IS NULL');

-- Any role may run pg_dump. As in pg_constraint, a definition is no secret.
GRANT SELECT ON _cqa._cqa_catalog TO PUBLIC;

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

CREATE TRIGGER guard BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON _cqa._cqa_catalog
    FOR EACH STATEMENT EXECUTE FUNCTION _cqa_catalog_guard();
CREATE TRIGGER skip_known BEFORE INSERT ON _cqa._cqa_catalog
    FOR EACH ROW EXECUTE FUNCTION _cqa_catalog_guard();

CREATE FUNCTION _cqa_catalog_changed() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME';

CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON _cqa._cqa_catalog
    FOR EACH ROW EXECUTE FUNCTION _cqa_catalog_changed();
ALTER TABLE _cqa._cqa_catalog ENABLE ALWAYS TRIGGER guard, ENABLE ALWAYS TRIGGER skip_known,
    ENABLE ALWAYS TRIGGER changed;

-- Dumps of 0.1.0 and 0.2.0 write to a table of this name in the extension's schema.
CREATE VIEW _cqa_catalog WITH (security_invoker) AS SELECT *, NULL::text AS replication_role FROM _cqa._cqa_catalog;
COMMENT ON VIEW _cqa_catalog IS 'internal: takes the entries in dumps of earlier versions';
GRANT SELECT ON _cqa_catalog TO PUBLIC;

-- A view's trigger cannot be ENABLE ALWAYS, so a restore under session_replication_role = replica would lose the rows
-- in silence. The default of a column that no dump names lifts that setting for one row, and the trigger puts it back.
CREATE FUNCTION _cqa_catalog_admit() RETURNS text LANGUAGE sql
    RETURN CASE WHEN pg_catalog.current_setting('session_replication_role') OPERATOR(pg_catalog.=) 'replica'
                THEN pg_catalog.set_config('session_replication_role', 'origin', true) END;
ALTER VIEW _cqa_catalog ALTER replication_role SET DEFAULT _cqa_catalog_admit();

CREATE FUNCTION _cqa_catalog_forward() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.replication_role IS NOT NULL THEN
        PERFORM set_config('session_replication_role', 'replica', true);
    END IF;
    INSERT INTO _cqa._cqa_catalog
        VALUES (NEW.name, NEW.kind, NEW.relations, NEW.aliases, NEW.columns, NEW.dependents, NEW.expression,
                NEW.schemas, NEW.session, NEW.callees, coalesce(NEW.modifiers, '{}'));
    RETURN NEW;
END
$$;

CREATE TRIGGER forward INSTEAD OF INSERT ON _cqa_catalog FOR EACH ROW EXECUTE FUNCTION _cqa_catalog_forward();

-- The privilege TRIGGER would let a role replace the guard, or have a restore run its code.
CREATE FUNCTION _cqa_guard_triggers() RETURNS event_trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_event_trigger_ddl_commands() command
                      JOIN pg_trigger t ON (t.tableoid, t.oid) = (command.classid, command.objid)
                      JOIN pg_class c ON c.oid = t.tgrelid
                WHERE (c.relname = '_cqa_catalog' OR c.relnamespace = to_regnamespace('_cqa'))
                  AND NOT pg_has_role(c.relowner, 'USAGE')) THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'permission denied to put a trigger on a table of cqa_ext',
            DETAIL = 'Only the extension writes to it.';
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
