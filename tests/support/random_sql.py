"""Random statements on the views. Each has one right set of rows, whatever the order in which they are read."""

import datetime

import pyarrow as pa

#: The index sorts by these, or has bloom filters for them, so they are chosen more often.
FAVOURED = ["event_type", "repo_name", "created_at", "user_login", "user_id", "repo_id", "org_login", "author_login"]
WIDE_VIEWS = ["activity"] * 8 + ["issues", "comments", "pushes", "forks"]
ROW_KEY = "archive_date, archive_hour, seq"


def kind_of(data_type):
    for kind in ["boolean", "integer", "timestamp", "date", "list"]:
        if getattr(pa.types, f"is_{kind}")(data_type):
            return kind
    return "text"


def literal(value):
    if value is None:
        return "NULL"
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if isinstance(value, datetime.datetime):
        return f"TIMESTAMPTZ '{value.isoformat()}'"
    if isinstance(value, datetime.date):
        return f"DATE '{value}'"
    return f"({value})"


class RandomSql:
    """Takes its constants from `rows`, a table of `activity`, so that filters match something."""

    def __init__(self, rng, rows):
        self.rng = rng
        self.kinds = {field.name: kind_of(field.type) for field in rows.schema}
        self.values = {name: [it for it in rows[name].to_pylist() if it is not None] for name in self.kinds}

    def column(self, *kinds):
        kinds = kinds or ["text", "integer", "boolean", "timestamp", "date"]
        return self.rng.choice([name for name in [*self.kinds, *FAVOURED * 3] if self.kinds[name] in kinds])

    def value(self, column):
        """Mostly a value that the column has. Otherwise its least or greatest, or one just beside a real one."""
        values, draw = self.values[column], self.rng.random()
        if draw < 0.15:
            return self.rng.choice([min, max])(values)
        value = self.rng.choice(values)
        steps = {"text": "!", "integer": 1, "timestamp": datetime.timedelta(microseconds=1)}
        return value + steps[self.kinds[column]] if draw < 0.3 and self.kinds[column] in steps else value

    def constant(self, column):
        return literal(self.value(column))

    def simple_condition(self):
        rng, column = self.rng, self.column()
        text, number, time, flag = (self.column(kind) for kind in ["text", "integer", "timestamp", "boolean"])
        negation, comparison = rng.choice(["", "", "NOT "]), rng.choice(["=", "<>", "<", "<=", ">", ">="])
        members = [self.constant(column) for _ in range(rng.choice([1, 2, 3, 5, 25]))] + ["NULL"] * (rng.random() < 0.2)
        fragment = self.value(text)[: rng.choice([1, 3, 6, 70])].replace("\\", "")
        pattern = literal(rng.choice(["{}%", "{}%", "%{}%", "%{}", "_{}%", "{}"]).format(fragment))
        label = rng.choice([*rng.choice(self.values["labels"]), "bug"])
        common = [
            f"{column} = {self.constant(column)}",
            f"{column} {comparison} {self.constant(column)}",
            f"{column} {negation}IN ({', '.join(members)})",
            f"{column} IS {negation}NULL",
            f"{text} {negation}{rng.choice(['LIKE', 'ILIKE'])} {pattern}",
            f"event_type = {self.constant('event_type')}",
        ]
        rare = [
            f"{self.constant(column)} {comparison} {column}",
            f"{column} {negation}BETWEEN {self.constant(column)} AND {self.constant(column)}",
            f"({column} IS {negation}DISTINCT FROM {self.constant(column)})",
            f"{column} {comparison} {self.column(self.kinds[column])}",
            f"coalesce({column}, {members[0]}) {comparison} {members[0]}",
            f"nullif({column}, {members[0]}) IS {negation}NULL",
            f"{negation}{flag}",
            f"({flag} IS {negation}{rng.choice(['TRUE', 'FALSE'])})",
            f"CAST({number} AS VARCHAR) {comparison} '{self.value(number)}'",
            f"TRY_CAST({number} AS SMALLINT) {comparison} 7",
            f"TRY_CAST({text} AS BIGINT) IS {negation}NULL",
            f"{number} {comparison} {self.value(number)}.{rng.choice([0, 5])}",
            f"{number} % 3 = 1",
            f"CAST({time} AS DATE) {comparison} DATE '{self.value(time).date()}'",
            f"{time} {comparison} '{self.value(time):%Y-%m-%d %H:%M:%S}'",
            f"lower({text}) {comparison} {literal(self.value(text).lower())}",
            f"length({text}) {comparison} 6",
            f"{text} ~ '^[a-p].*[0-9e]$'",
            f"{negation}array_has(labels, {literal(label)})",
            f"cardinality(labels) {comparison} 1",
            f"labels IS {negation}NULL",
            f"labels[1] {comparison} 'bug'",
        ]
        return rng.choice(rng.choice([common, rare]))

    def condition(self, depth=2):
        draw = self.rng.random()
        if depth == 0 or draw < 0.45:
            return self.simple_condition()
        if draw < 0.55:
            return f"NOT ({self.condition(depth - 1)})"
        return f"(({self.condition(depth - 1)}) {'AND' if draw < 0.8 else 'OR'} ({self.condition(depth - 1)}))"

    def source(self):
        where = f" WHERE {self.condition()}" if self.rng.random() < 0.8 else ""
        return f"FROM {self.rng.choice(WIDE_VIEWS)}{where}"

    def key(self):
        column, text, number, time = (
            self.column(),
            self.column("text"),
            self.column("integer"),
            self.column("timestamp"),
        )
        expressions = [
            f"coalesce({column}, {self.constant(column)})",
            f"nullif({column}, {self.constant(column)})",
            f"{column} IS NULL",
            f"lower({text})",
            f"split_part({text}, '/', 1)",
            f"concat({text}, {self.column('text')})",
            f"{number} % 4",
            f"CAST({time} AS DATE)",
            f"date_trunc('hour', {time})",
            f"CASE WHEN {self.simple_condition()} THEN 'yes' ELSE 'no' END",
            "labels",
        ]
        return column if self.rng.random() < 0.65 else self.rng.choice(expressions)

    def aggregate(self):
        column, number, flag = self.column(), self.column("integer"), self.column("boolean")
        call = self.rng.choice(
            [
                *["count(*)"] * 3,
                *(f"{function}({column})" for function in ["count", "min", "max"]),
                f"count(DISTINCT {column})",
                "count(labels)",
                f"sum({number})",
                # Sums of small numbers are exact as floats, so they do not depend on the order of the rows.
                f"avg({number} % 1000)",
                f"avg({self.rng.choice(['seq', 'archive_hour', 'push_size'])})",
                f"{self.rng.choice(['bool_or', 'bool_and'])}({flag})",
                f"sum(CASE WHEN {self.simple_condition()} THEN 1 ELSE 0 END)",
                f"max(length({self.column('text')}))",
            ]
        )
        return f"{call} FILTER (WHERE {self.condition(1)})" if self.rng.random() < 0.25 else call

    def projection(self):
        columns = self.rng.sample(list(self.kinds), self.rng.choice([1, 1, 1, 2, 4]))
        return f"SELECT {', '.join(columns)} {self.source()}"

    def aggregation(self):
        drawn = [self.key() for _ in range(self.rng.choice([0, 1, 1, 1, 2, 2, 3]))]
        # DataFusion gives a cast the name of its column, and refuses two keys with one name.
        keys = list({key.removeprefix("CAST(").removesuffix(" AS DATE)"): key for key in drawn}.values())
        aggregates = dict.fromkeys(self.aggregate() for _ in range(self.rng.randint(0 if keys else 1, 3)))
        outputs = ", ".join(f"{output} AS c{position}" for position, output in enumerate([*keys, *aggregates]))
        group_by = " GROUP BY " + ", ".join(str(position + 1) for position in range(len(keys))) if keys else ""
        return f"SELECT {outputs} {self.source()}{group_by}"

    def join(self):
        key = self.rng.choice(["user_login", "user_id", "repo_name", "repo_id", "org_login", "author_login", "number"])
        inner = f"SELECT DISTINCT {key} AS k {self.source()}"
        join = self.rng.choice(["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"])
        outer = f"SELECT {self.key()} AS c, {self.aggregate()} AS n FROM activity"
        return self.rng.choice(
            [
                f"{outer} WHERE {key} {self.rng.choice(['IN', 'NOT IN'])} ({inner}) GROUP BY 1",
                f"{outer} {join} ({inner}) AS other ON {key} = k GROUP BY 1",
            ]
        )

    def limit(self):
        column, count = self.column(), self.rng.choice([1, 5, 100, 9000])
        order = f"{self.rng.choice(['ASC', 'DESC'])} NULLS {self.rng.choice(['FIRST', 'LAST'])}"
        return self.rng.choice(
            [
                f"SELECT {column} AS c, seq {self.source()} ORDER BY c {order}, {ROW_KEY} LIMIT {count}",
                f"SELECT count(*) FROM (SELECT {column} {self.source()} LIMIT {count} OFFSET 3)",
                f"SELECT {column}, count(*) AS n {self.source()} GROUP BY 1 ORDER BY n DESC, 1 LIMIT {count}",
                f"SELECT DISTINCT {column} {self.source()} ORDER BY 1 {order} LIMIT {count}",
            ]
        )

    def statement(self):
        return self.rng.choices([self.projection, self.aggregation, self.join, self.limit], [4, 6, 1, 2])[0]()
