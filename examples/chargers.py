"""A car park's chargers, as one Fleet, share a transformer with whoever else is in its pool.

    ldp-aimd serve examples/transformer.toml
    python examples/chargers.py

The aggregator sees the car park's total, and no car's need or time of leaving. Each step of the pool
plays one minute, so that a day passes in seconds.
"""

import argparse
from dataclasses import dataclass

from ldp_aimd import Fleet


@dataclass
class Car:
    name: str
    arrives: int  # minutes
    leaves: int
    needs: float  # kWh
    takes: float  # kW at most
    charged: float = 0.0

    def cost(self, minute: int) -> str:
        """Power is split in proportion to what each car must average to be full in time."""
        urgency = (self.needs - self.charged) / ((self.leaves - minute) / 60)
        return f"-{urgency:.6g} * log(power)"


def charge(fleet: Fleet, cars: list[Car]) -> None:
    plugged: dict[str, Car] = {}
    steps, step = fleet.steps(), -1
    for minute in range(max(car.leaves for car in cars) + 1):
        step = next(later for later in steps if later > step)
        power = fleet.grants("power")  # a real car park sets each charger's limit from this
        for car in list(plugged.values()):
            car.charged = min(car.charged + power[car.name] / 60, car.needs)
            if car.charged == car.needs or minute == car.leaves:
                fleet.remove(plugged.pop(car.name).name)
            elif minute % 30 == 0:
                fleet.update(car.name, cost=car.cost(minute))
        for car in cars:
            if car.arrives == minute:
                fleet.add(car.name, cost=car.cost(minute), max={"power": car.takes}, privacy="none")
                plugged[car.name] = car
        if minute % 30 == 0:
            shares = ", ".join(f"{name} {share:.1f}" for name, share in power.items())
            print(f"{minute // 60}:{minute % 60:02}  {sum(power.values()):4.1f} kW  {shares}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--aggregator", default="127.0.0.1:7070")
    cars = [
        Car("van", arrives=0, leaves=360, needs=50, takes=22),
        Car("commuter", arrives=10, leaves=360, needs=25, takes=11),
        Car("taxi", arrives=60, leaves=180, needs=24, takes=22),
        Car("visitor", arrives=100, leaves=280, needs=12, takes=7.4),
    ]
    with Fleet(parser.parse_args().aggregator, pool="street", name="car-park") as fleet:
        charge(fleet, cars)
    for car in cars:
        print(f"{car.name}: {car.charged:.1f} of {car.needs} kWh")
