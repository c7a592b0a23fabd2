-- Enforcing and tracking constraints.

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
