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
