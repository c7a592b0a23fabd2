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
