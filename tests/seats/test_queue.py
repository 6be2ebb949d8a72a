"""Waiting for a seat."""

from concurrent.futures import ThreadPoolExecutor

from deployment import until
from homeward.seats import NoSeat
from support import SeatTest


class Queue(SeatTest):
    def test_machines_in_three_regions_get_the_seat_in_the_order_that_they_came(self):
        order, positions = [], {}

        def work(machine, url):
            with self.seat(machine, url, wait=20, on_position=positions[machine].append):
                order.append(machine)

        with ThreadPoolExecutor() as threads:
            with self.seat():
                waits = []
                for machine, url in {"a": self.dev.eu, "b": self.dev.us, "c": self.dev.west}.items():
                    positions[machine] = []
                    waits.append(threads.submit(work, machine, url))
                    until(lambda machine=machine: positions[machine])
            for wait in waits:
                wait.result()
        self.assertEqual(order, ["a", "b", "c"])
        self.assertEqual([told[0] for told in positions.values()], [1, 2, 3])

    def test_a_machine_that_does_not_wait_is_told_who_has_the_seats(self):
        with self.seat(device_name="Ann's laptop"), self.assertRaises(NoSeat) as refused, self.seat("desktop"):
            pass
        self.assertIsNone(refused.exception.position)
        self.assertEqual(refused.exception.problem["sessions"][0]["device_name"], "Ann's laptop")

    def test_giving_up_leaves_the_line(self):
        def interrupt(_):
            raise KeyboardInterrupt

        with self.seat():
            with self.assertRaises(KeyboardInterrupt), self.seat("a", wait=20, on_position=interrupt):
                pass
            cancelled = self.seat("b", wait=20, on_position=lambda _: cancelled.close())
            for seat in cancelled, self.seat("c", wait=0.2):
                with self.assertRaises(NoSeat) as refused, seat:
                    pass
                self.assertEqual(refused.exception.position, 1)
        with self.seat("d") as seat:
            self.assertTrue(seat.held)

    def test_giving_up_just_as_its_turn_comes_takes_no_seat(self):
        def free_the_seat_and_interrupt(_):
            holder.close()
            raise KeyboardInterrupt

        with (
            self.seat() as holder,
            self.assertRaises(KeyboardInterrupt),
            self.seat("desktop", wait=20, on_position=free_the_seat_and_interrupt),
        ):
            pass
        self.assertEqual(self.holders(), [])

    def test_a_seat_beyond_the_limit_says_so(self):
        self.token = self.new_token(plan="team")
        with self.seat() as first, self.seat("desktop") as second:
            self.assertEqual((first.overage, second.overage), (False, True))
