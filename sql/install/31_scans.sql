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
