//! The lines that tools print around SQL, as patterns.

use once_cell::sync::Lazy;
use regex_lite::Regex;

pub type Pattern = Lazy<Regex>;

macro_rules! patterns {
    ($($(#[$doc:meta])* $name:ident = $($part:literal)+;)*) => {$(
        $(#[$doc])*
        pub static $name: Pattern = Lazy::new(|| Regex::new(concat!($($part),+)).expect("the pattern is valid"));
    )*};
}

patterns! {
    /// A terminal's colours and cursor movements.
    TERMINAL_CODE = r"\x1b(\[[0-9;?]*[A-Za-z]|\(B)";
    /// What `docker compose logs` puts before each line.
    CONTAINER = r"^[\w.-]+ +\| ?";

    /// The start of a statement or a comment. A capitalised word starts a sentence, unless it may declare a constraint.
    SQL = r"^\s*(--|/\*|(?i:create|alter|reindex)\b|"
        r"(ABORT|ANALYZE|BEGIN|CALL|CLUSTER|COMMENT|COMMIT|COPY|DELETE|DO|DROP|END|GRANT|INSERT|LOCK|MERGE|REFRESH"
        r"|RELEASE|RESET|RETURN|REVOKE|ROLLBACK|SAVEPOINT|SELECT|SET|SHOW|START|TRUNCATE|UPDATE|VACUUM|WITH"
        r"|abort|analyze|begin|call|cluster|comment|commit|copy|delete|do|drop|end|grant|insert|lock|merge|refresh"
        r"|release|reset|return|revoke|rollback|savepoint|select|set|show|start|truncate|update|vacuum|with)"
        r"([\s;(]|$))";
    /// A line that looks like a piece of a statement whose start we have not seen.
    STRAY_SQL = r"(?i);\s*$|^\s*([(,)]|(add|and|or|on|not|nulls|match|where|include|using|references|unique|check"
        r"|constraint|foreign|primary|exclude|no|is)(\s|\(|$))|\b(unique\s+index\s.*\son|add\s+(constraint|unique|primary|foreign|check|exclude))\s";
    /// What psql prints when a statement has succeeded.
    COMMAND_TAG = r"^((CREATE|ALTER|DROP) (MATERIALIZED |FOREIGN )?(TABLE|INDEX|VIEW|TYPE|SCHEMA|SEQUENCE|FUNCTION"
        r"|TRIGGER|EXTENSION|DOMAIN|POLICY)|BEGIN|COMMIT|ROLLBACK|SET|DO|COMMENT|GRANT|REVOKE|REINDEX|ANALYZE"
        r"|(INSERT \d+|UPDATE|DELETE|SELECT|COPY|MERGE) \d+)\s*$";
    COPY_FROM_STDIN = r"(?i)^\s*COPY\s.*\sFROM\s+stdin\b.*;\s*$";

    /// psql's first prompt, with the database's name.
    PROMPT = r"^\s*([\w.@:/-]+)=[*!?]?[#>]( |$)";
    /// After that name, the rest of any prompt.
    PROMPT_END = r#"^[-=(*'"$][*!?]?[#>]( |$)"#;
    /// What stands before the statement for pg_restore, Flyway, Rails, and the debug logs of Rails and Django.
    LEAD = r"^(\s*Command was: |Statement\s+: |: |\s*(D, \[.*\] DEBUG -- : \s*)?([A-Za-z: ]+ )?\(\d+\.\d+(ms)?\) +)";
    /// A query in the Rails log, and the values of its parameters.
    BEFORE_BINDS = r#"^((?:SELECT|INSERT|UPDATE|DELETE) .*?)  \[\[".*\]\]$"#;
    SQLALCHEMY_LEAD = r"^\s*\[SQL: ";
    /// What Django's debug log has after a statement.
    TAIL = r"^;? *(args=|\(params )";
    /// A message of the server's, after any prefix: the prefix, the label, and what introduces a logged statement.
    MESSAGE = r"^(.*?)\b(ERROR|FATAL|WARNING|NOTICE|INFO|LOG|DETAIL|Detail|HINT|Hint|CONTEXT|Where|QUERY|STATEMENT|LOCATION|LINE \d+"
        r"|(?:SCHEMA|TABLE|COLUMN|DATATYPE|CONSTRAINT) NAME)"
        r": +((?:duration: \S+ ms +)?(?:statement|execute [^:]+): )?";
    /// The prefixes of a message that cannot be the start of a line of SQL.
    MESSAGE_PREFIX = r"^\s*($|\d{4}-\d\d-\d\d[ T]\d\d:|[A-Z][a-z]{2} +\d+ \d\d:|\[\d+\]|psql:)";
    /// The start of a detail that shows stored values, which may hold any text, and the end of one.
    VALUES_START = r"^(Key \(|Failing row contains )";
    VALUES_END = r#"\)( is duplicated| already exists| is not present in table ".*")?\.\s*$"#;
    /// The context of a statement that a block or a function ran, and the line after that statement.
    INNER_STATEMENT = r#"^SQL statement ""#;
    FUNCTION_FRAME = r"^\s*(PL/pgSQL|SQL) function ";
    /// A frame of a Python traceback, which has lines of source under it.
    PYTHON_FRAME = r#"^\s+File ".*", line \d+"#;
    /// The drivers for which SQLAlchemy doubles each `%`, and those for which it does not.
    PERCENT_DRIVER = r"^\S*Error: \((psycopg|pg8000)|^\((psycopg|pg8000)";
    DOLLAR_DRIVER = r"^(\S*Error: )?\(\S*asyncpg";

    /// Any other line of a tool's that cannot continue a statement.
    OTHER = r"^\s*(\\[a-z]|```|\$ |\(\d+ rows?\)|\^+$"
        r"|Traceback \(most|The above exception|During handling|[\w.]+(Error|Exception|Violation)(: |$)|\(psycopg"
        r"|\[parameters: |\(Background on|(INFO|ERROR|WARNI\w*) +\[|FAILED: "
        r"|Operations to perform:|Running migrations:|Applying [\w.]+\.\.\.|Apply all migrations:"
        r"|pg_restore: |psql: |PG::|ActiveRecord::|(bin/)?(rails|rake) aborted!|== \d+ |Caused by:|Tasks: |↳ "
        r"|-> \d+\.\d+s$|[DIWEF], \[\d{4}-|Migrating to \w+ \("
        r"|(from )?[\w./-]+\.rb:\d+:in |\(See full trace"
        r"|Error: |Migration name: |Database error|DbError \{|Applying migration `|Prisma schema loaded"
        r"|Migration \S+ failed|Script \S+ failed|(SQL State|Error Code|Message|Location|Line) +: |at org\.|Flyway )";

    DJANGO = r"django\.";
    ALEMBIC = r"alembic|sqlalchemy";
    PRISMA = r"(?i)prisma|P3018|DbError";
    RAILS = r"PG::|ActiveRecord";
    FLYWAY = r"Flyway|flyway|SQL State";
}

/// Where the tool that printed an error has the SQL of its migration.
pub fn where_the_sql_is(text: &str) -> &'static str {
    let hints: [(&Pattern, _); 5] = [
        (&DJANGO, "Paste the output of: manage.py sqlmigrate APP MIGRATION"),
        (&ALEMBIC, "Paste the output of: alembic upgrade FROM:TO --sql"),
        (&PRISMA, "Paste the file migration.sql of the migration that failed."),
        (&RAILS, "Paste the statement from the Rails log, or from the server's."),
        (&FLYWAY, "Paste the file of the migration that failed."),
    ];
    let known = hints.into_iter().find(|(tool, _)| tool.is_match(text));
    known.map_or(
        "Paste the statement that failed. The server's log has it after the error, as STATEMENT.",
        |(_, hint)| hint,
    )
}
