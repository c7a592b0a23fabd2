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
