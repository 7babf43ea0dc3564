"""The user's units. They are labels, and change no number."""

from idvrl_fem.model.statement import Statement


def units_of(problem: Statement) -> dict[str, str]:
    """With those that targets and sensors have from their fields."""
    units, fields, sensors = problem.units, problem.equation.fields, problem.sensors
    owners = {
        name: it.field or fields[0]
        for name, it in zip(problem.target_names, problem.targets, strict=True)
        if not it.is_through_boundary and it.scale == 1 and it.cost is None
    }
    read = sensors.fields or problem.equation.evolving
    if len(sensors.names) == len(read) * sensors.count:
        owners |= {name: read[k // sensors.count] for k, name in enumerate(sensors.names)}
    return {name: units[it] for name, it in owners.items() if it in units} | units
