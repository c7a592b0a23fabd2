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
