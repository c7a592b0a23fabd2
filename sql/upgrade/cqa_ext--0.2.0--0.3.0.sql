\echo Use "ALTER EXTENSION cqa_ext UPDATE" to load this file. \quit

-- The catalog

-- Tools that compare the application's schema with its models would drop a table of ours there.
CREATE SCHEMA _cqa;
COMMENT ON SCHEMA _cqa IS 'internal: the tables of cqa_ext';
GRANT USAGE ON SCHEMA _cqa TO PUBLIC;

ALTER TABLE _cqa_catalog SET SCHEMA _cqa;
ALTER TABLE _cqa._cqa_catalog
    DROP CONSTRAINT _cqa_catalog_pkey, ADD PRIMARY KEY (name, relations, kind),
    DROP CONSTRAINT _cqa_catalog_kind_check,
    ADD CONSTRAINT _cqa_catalog_kind_check CHECK (kind IN (
        'key', 'fd', 'denial', 'check', 'exclusion', 'foreign key', 'rank', 'order', 'majority',
        'winners', 'losers', 'reference'));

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

CREATE OR REPLACE FUNCTION _cqa_guard_triggers() RETURNS event_trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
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

-- Constraints

CREATE FUNCTION cqa_add_constraints(script text) RETURNS SETOF text
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_add_constraints IS 'declares every constraint of a migration, without running it';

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

-- Live tables

CREATE FUNCTION cqa_enforce(name text, enabled boolean DEFAULT true) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_enforce IS 'refuses the writes that would add a violation of a constraint, and lets the old ones stay';

CREATE FUNCTION cqa_track(name text, enabled boolean DEFAULT true) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION cqa_track IS 'keeps track of a constraint''s conflicts, so that a query need not scan for them';

CREATE FUNCTION _cqa_status() RETURNS TABLE (name text, enforced boolean, tracking text, missing_index text)
    LANGUAGE c STABLE ROWS 20 AS 'MODULE_PATHNAME';

CREATE VIEW cqa_status AS SELECT * FROM _cqa_status();
COMMENT ON VIEW cqa_status IS 'whether each constraint is enforced and tracked, and the index that this would need';
GRANT SELECT ON cqa_status TO PUBLIC;

-- The trigger of an enforced or tracked constraint. Dumps name it, with the constraint's name as its argument.
CREATE FUNCTION _cqa_watch() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME';

CREATE FUNCTION _cqa_watch_ddl() RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME';

CREATE EVENT TRIGGER _cqa_watch_ddl ON ddl_command_end
    WHEN TAG IN (
        'ALTER FOREIGN TABLE', 'ALTER TABLE', 'CREATE FOREIGN TABLE', 'CREATE SCHEMA', 'CREATE TABLE', 'CREATE TRIGGER')
    EXECUTE FUNCTION _cqa_watch_ddl();
ALTER EVENT TRIGGER _cqa_watch_ddl ENABLE ALWAYS;

-- The rows of these two tables make sense in this cluster alone, so they are neither dumped nor published.
CREATE TABLE _cqa.suspects (
    watched  bigint NOT NULL, -- a digest of the constraint's name and its first relation
    digest   bigint NOT NULL, -- of the values
    relation oid NOT NULL,    -- that relation
    aliases  bigint NOT NULL, -- one bit for each alias that the row may stand for
    layout   bigint NOT NULL, -- a digest of the values' types
    member   oid NOT NULL,    -- the table that held the row
    packed   bytea NOT NULL   -- the values
);
COMMENT ON TABLE _cqa.suspects IS 'internal: the values of rows that may be in a conflict';
CREATE INDEX ON _cqa.suspects (watched, digest);

CREATE TABLE _cqa.seals (
    watched  bigint NOT NULL,
    digest   bigint NOT NULL,
    relation oid NOT NULL,
    seal     bytea NOT NULL
);
COMMENT ON TABLE _cqa.seals IS 'internal: what shows that no write has gone unseen; read cqa_status instead';
CREATE INDEX ON _cqa.seals (watched, digest);

-- Without a policy, this keeps out even pg_read_all_data, pg_write_all_data and a GRANT on all tables.
ALTER TABLE _cqa.suspects ENABLE ROW LEVEL SECURITY, REPLICA IDENTITY NOTHING;
ALTER TABLE _cqa.seals ENABLE ROW LEVEL SECURITY, REPLICA IDENTITY NOTHING;

-- TRUNCATE knows no row security, and a suspect that is lost would be a conflict that is missed.
CREATE FUNCTION _cqa_refuse_write() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE insufficient_privilege USING
        MESSAGE = format('permission denied for %s on table %s', TG_OP, TG_TABLE_NAME),
        DETAIL = 'It holds the tracked conflicts of cqa_ext.',
        HINT = 'Use cqa_track() to renew them, or to turn tracking off.';
END
$$;

CREATE TRIGGER guard BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON _cqa.suspects
    FOR EACH STATEMENT EXECUTE FUNCTION _cqa_refuse_write();
CREATE TRIGGER guard BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON _cqa.seals
    FOR EACH STATEMENT EXECUTE FUNCTION _cqa_refuse_write();
ALTER TABLE _cqa.suspects ENABLE ALWAYS TRIGGER guard;
ALTER TABLE _cqa.seals ENABLE ALWAYS TRIGGER guard;

-- Cleaning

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

-- The new forms of a function, and the other ways to clean, get the privileges of the form that 0.2.0 had.
DO $$
DECLARE
    path text := pg_catalog.current_setting('search_path');
    old pg_catalog.oid[] := ARRAY['cqa_clean(regclass, text, boolean)', 'cqa_undo(regclass)']::pg_catalog.regprocedure[];
    form record;
    granted record;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    FOR form IN SELECT n.oid::regprocedure AS name, o.proacl AS wanted
                  FROM pg_proc o JOIN pg_proc n ON n.pronamespace = o.pronamespace
                       AND (n.proname = o.proname OR o.proname = 'cqa_clean' AND n.proname IN ('cqa_merge', 'cqa_clean_online'))
                       JOIN pg_depend d ON (d.classid, d.objid, d.deptype) = (n.tableoid, n.oid, 'e')
                       JOIN pg_extension e ON (e.oid, e.extname) = (d.refobjid, 'cqa_ext')
                 WHERE o.oid = ANY (old) AND n.oid <> o.oid AND o.proacl IS NOT NULL LOOP
        EXECUTE format('REVOKE ALL ON ROUTINE %s FROM PUBLIC', form.name);
        FOR granted IN SELECT * FROM aclexplode(nullif(form.wanted, '{}')) LOOP
            EXECUTE format('GRANT EXECUTE ON ROUTINE %s TO %s %s', form.name,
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

-- Corrections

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
