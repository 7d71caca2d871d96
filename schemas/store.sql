-- The catalog of a bjt-sql store, format version 2. Version 1 lacks the table of intervals,
-- and is written wherever that would be empty.
-- Each valuation is a plain table in the main schema: a column for each variable and one for
-- the value, with no row for a zero. Positions count from 0.

CREATE SCHEMA bjt_catalog;

-- One row.
CREATE TABLE bjt_catalog.network (
    format_version INTEGER NOT NULL,
    algebra VARCHAR NOT NULL
);

CREATE TABLE bjt_catalog.variables (
    position INTEGER NOT NULL,
    variable VARCHAR NOT NULL,
    -- The SQL type of the variable's columns.
    state_type VARCHAR NOT NULL,
    -- True for one that only breaks up a large table. It is summed out, and never listed.
    auxiliary BOOLEAN NOT NULL
);

-- The declared states. A variable that has none here takes its states from the tables.
CREATE TABLE bjt_catalog.states (
    variable VARCHAR NOT NULL,
    position INTEGER NOT NULL,
    state VARCHAR NOT NULL
);

-- The numbers that each state stands for, where its label does not say: '[0, 30)', or '[2, 2]'
-- for one number. A variable has a row for each of its declared states, or none.
CREATE TABLE bjt_catalog.intervals (
    variable VARCHAR NOT NULL,
    position INTEGER NOT NULL,
    bounds VARCHAR NOT NULL
);

-- Tables and columns are named after their valuations and variables, and are numbered where
-- two names differ only by case.
CREATE TABLE bjt_catalog.valuations (
    position INTEGER NOT NULL,
    valuation VARCHAR NOT NULL,
    table_name VARCHAR NOT NULL,
    value_column VARCHAR NOT NULL
);

CREATE TABLE bjt_catalog.domains (
    valuation VARCHAR NOT NULL,
    position INTEGER NOT NULL,
    variable VARCHAR NOT NULL,
    column_name VARCHAR NOT NULL
);
