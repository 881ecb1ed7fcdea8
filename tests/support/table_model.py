"""What a user's table should hold after each change, worked out in plain Python, and seeded random changes."""

import collections
import copy
import dataclasses
import datetime
import itertools
import operator
import random

import pyarrow as pa
import pyarrow.compute as pc

COMPARISONS = {"=": operator.eq, "<>": operator.ne, "<": operator.lt, ">=": operator.ge}


class Refused(Exception):
    """The table must refuse the change, and stay as it is."""


def convert(value, old_type, new_type):
    """Converts between integers and their texts, and refuses what would not convert back."""
    if value is None or old_type == new_type:
        return value
    if new_type == pa.string():
        return str(value)
    if not str(value).lstrip("-").isdigit() or abs(int(value)) >= 2 ** (new_type.bit_width - 1):
        raise Refused(f"{value!r} is no {new_type}")
    return int(value)


def counted(rows):
    return collections.Counter(repr(sorted(row.items())) for row in rows)


@dataclasses.dataclass
class Model:
    key: list
    partition_by: list
    types: dict
    #: The rows by their key, or else by a number that no other row has had.
    by_key: dict = dataclasses.field(default_factory=dict)
    appended: int = 0

    @property
    def rows(self):
        """All rows with all columns, in the order of their keys."""
        return [self.padded(self.by_key[key]) for key in sorted(self.by_key)]

    def padded(self, row):
        return dict.fromkeys(self.types) | row

    def after(self, change):
        model = copy.deepcopy(self)
        change.apply(model)
        return model

    def put(self, row):
        self.appended += 1
        key = tuple(row[name] for name in self.key) or self.appended
        self.by_key[key] = self.by_key.get(key, {}) | row

    def remove(self, matches):
        self.by_key = {key: row for key, row in self.by_key.items() if not matches(self.padded(row))}

    def changed_since(self, earlier):
        """After a column has been dropped, renamed or converted, every row is new."""
        if not earlier.types.items() <= self.types.items():
            return counted(self.rows)
        return counted(self.rows) - counted(map(self.padded, earlier.rows))


@dataclasses.dataclass
class Condition:
    column: str
    comparison: str
    value: object

    def __call__(self, row):
        found = row[self.column]
        if self.value is None or found is None:
            return self.value is found
        return COMPARISONS[self.comparison](found, self.value)

    @property
    def sql(self):
        if self.value is None:
            return f"{self.column} IS NULL"
        form = {str: "'{}'", datetime.date: "DATE '{}'"}.get(type(self.value), "{}")
        return f"{self.column} {self.comparison} {form.format(self.value)}"

    @property
    def pyarrow(self):
        field = pc.field(self.column)
        return field.is_null() if self.value is None else COMPARISONS[self.comparison](field, self.value)


# `send` makes a change to a real table or transaction, and `apply` makes it to a model.


@dataclasses.dataclass
class Write:
    data: pa.Table

    def send(self, table):
        return table.write(self.data)

    def apply(self, model, whole_rows=None):
        given = dict(zip(self.data.column_names, self.data.schema.types, strict=True))
        model.types |= {name: given[name] for name in given if name not in model.types}
        for row in self.data.to_pylist():
            row = {name: convert(value, given[name], model.types[name]) for name, value in row.items()}
            row = row if whole_rows is None else model.padded(whole_rows | row)
            if any(row.get(name) is None for name in model.key):
                raise Refused("a column of the key is missing")
            model.put(row)


@dataclasses.dataclass
class Overwrite(Write):
    partition: dict = dataclasses.field(default_factory=dict)
    replace_columns: bool = False

    def send(self, table):
        return table.overwrite(self.data, partition=self.partition or None, replace_columns=self.replace_columns)

    def apply(self, model):
        if not set(self.partition) <= set(model.partition_by):
            raise Refused("it is not a partition column")
        model.remove(lambda row: self.partition.items() <= row.items())
        if self.replace_columns:
            model.types = {}
        super().apply(model, whole_rows=self.partition)
        if not {*model.key, *model.partition_by} <= set(model.types):
            raise Refused("a column is missing")


@dataclasses.dataclass
class Delete:
    condition: Condition

    def send(self, table):
        return table.delete(self.condition.sql)

    def apply(self, model):
        if self.condition.column not in model.types:
            raise Refused("there is no such column")
        model.remove(self.condition)


@dataclasses.dataclass
class Transaction:
    changes: list

    def prepare(self, table):
        transaction = table.transaction()
        for change in self.changes:
            change.send(transaction)
        return transaction

    def send(self, table):
        return self.prepare(table).commit()

    def apply(self, model):
        for change in self.changes:
            change.apply(model)


@dataclasses.dataclass
class Alter:
    add: dict = dataclasses.field(default_factory=dict)
    drop: list = dataclasses.field(default_factory=list)
    rename: dict = dataclasses.field(default_factory=dict)
    retype: dict = dataclasses.field(default_factory=dict)

    def send(self, table):
        return table.alter(add=self.add or None, drop=self.drop, rename=self.rename, retype=self.retype or None)

    def apply(self, model):
        rows, old = model.rows, model.types
        names = {name: self.rename.get(name, name) for name in old if name not in self.drop}
        model.key, model.partition_by = ([names[name] for name in it] for it in (model.key, model.partition_by))
        model.types = {new: self.retype.get(name, old[name]) for name, new in names.items()} | self.add
        model.by_key = {}
        for row in rows:
            model.put({new: convert(row[name], old[name], model.types[new]) for name, new in names.items()})


@dataclasses.dataclass
class Compact:
    def send(self, table):
        return table.compact()

    def apply(self, model):
        pass


#: The key and the partition columns of each kind of table.
KINDS = {
    "keyless": ([], []),
    "keyless-partitioned": ([], ["tag"]),
    "keyed": (["id"], []),
    "two-column-key": (["tag", "id"], []),
    "partition-in-key": (["id", "tag"], ["tag"]),
    "partition-outside-key": (["id"], ["tag"]),
}
PARTITION_TYPES = [pa.string(), pa.int32(), pa.date32(), pa.bool_()]
TYPES = [*PARTITION_TYPES, pa.int64(), pa.float64(), pa.list_(pa.int64()), pa.struct({"x": pa.int64()})]
CONVERSIONS = {pa.int32(): [pa.int64(), pa.string()], pa.int64(): [pa.int32(), pa.string()], pa.string(): [pa.int64()]}


def nth_value(data_type, n):
    """Some texts are longer than the bounds in the log, and some need escaping in a path."""
    if pa.types.is_nested(data_type):
        return [n, None][: n % 3] if pa.types.is_list(data_type) else {"x": n or None}
    return {
        pa.string(): [str(n - 5), f"é {n}/%=", f"{'long' * 20}{n}"][n % 3],
        pa.date32(): datetime.date(1969, 12, 31) + datetime.timedelta(n),
        pa.bool_(): n % 2 == 0,
        pa.float64(): n / 4,
    }.get(data_type, n - 5)


class RandomChanges:
    """Values come from small ranges, so that they often meet."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self._names = (f"c{number}" for number in itertools.count())

    def empty_model(self, kind):
        types = {"id": self.rng.choice([pa.int32(), pa.int64(), pa.string()]), "tag": self.rng.choice(PARTITION_TYPES)}
        return Model(*KINDS[kind], types | {"n": pa.int32(), "text": pa.string()})

    def value(self, model, name, data_type):
        if name not in model.key and self.rng.random() < 0.15:
            return None
        has_few = name in model.partition_by or (len(model.key) > 1 and name.startswith("tag"))
        return nth_value(data_type, self.rng.randrange(3 if has_few else 90))

    def data(self, model, count=None, required=(), without=(), fixed=None):
        """Some of the table's columns in any order, and sometimes a new one."""
        rng, share = self.rng, self.rng.choice([0.4, 1])
        names = [name for name in model.types if name in [*model.key, *required] or rng.random() < share]
        types = {name: model.types[name] for name in rng.sample(names, len(names)) if name not in without}
        if rng.random() < 0.15 or set(types) <= set(model.partition_by):
            types[next(self._names)] = rng.choice(TYPES)
        count = rng.choice([0, 1, 3, 10, 30, 80]) if count is None else count
        rows = [{name: self.value(model, name, types[name]) for name in types} | (fixed or {}) for _ in range(count)]
        if rng.random() < 0.4:
            rows.sort(key=lambda row: [row[name] for name in model.key])
        table = pa.Table.from_pylist(rows, pa.schema(types))
        return pa.Table.from_batches(table.to_batches(rng.choice([4, 100])), table.schema)

    def flat_columns(self, model):
        return [name for name, data_type in model.types.items() if not pa.types.is_nested(data_type)]

    def condition(self, model):
        name = self.rng.choice(self.flat_columns(model))
        return Condition(name, self.rng.choice(list(COMPARISONS)), self.value(model, name, model.types[name]))

    def write(self, model):
        return Write(self.data(model))

    def delete(self, model):
        return Delete(self.condition(model))

    def overwrite(self, model):
        if not model.partition_by or self.rng.random() < 0.3:
            return Overwrite(self.data(model))
        partition = {name: self.value(model, name, model.types[name]) for name in model.partition_by}
        return Overwrite(self.data(model, without=self.rng.choice([(), partition]), fixed=partition), partition)

    def replace_columns(self, model):
        return Overwrite(self.data(model, 30, required=self.flat_columns(model)[:2] + model.partition_by), {}, True)

    def operation(self, model):
        return self.rng.choices([self.write, self.delete, self.overwrite], [6, 2, 1])[0](model)

    def transaction(self, model):
        changes = []
        for _ in range(self.rng.randint(1, 4)):
            changes.append(self.operation(model))
            model = model.after(changes[-1])
        return Transaction(changes)

    def many_runs(self, model):
        """More writes of the same columns than a commit merges at once."""
        data = self.data(model, 60)
        return Transaction([Write(data.slice(start, 3)) for start in range(0, 60, 3)])

    def alter(self, model, conversions=CONVERSIONS):
        """One or two changes. Two flat columns are never dropped, so that a condition always finds one."""
        alter = Alter()
        for name in self.rng.sample(list(model.types), self.rng.randint(1, 2)):
            what = self.rng.choice(["drop", "rename", "retype", "retype"])
            if what == "drop" and name not in [*self.flat_columns(model)[:2], *model.key, *model.partition_by]:
                alter.drop.append(name)
            elif what == "rename":
                alter.rename[name] = f"{name}_{next(self._names)}"
            elif what == "retype" and model.types[name] in conversions:
                alter.retype[name] = self.rng.choice(conversions[model.types[name]])
            else:
                alter.add[next(self._names)] = self.rng.choice(TYPES)
        return alter

    def alter_beside_writes(self, model):
        """An alter that leaves the meaning of a condition as it is."""
        return self.alter(model, {pa.int32(): [pa.int64()], pa.int64(): [pa.int32()]})

    def any(self, model):
        makers = [self.operation, self.transaction, self.many_runs, self.alter, self.replace_columns]
        return self.rng.choices([*makers, lambda _: Compact()], [18, 6, 1, 6, 1, 3])[0](model)
