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
