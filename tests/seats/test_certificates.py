"""The licensee owns the machine and its network, and still gets no seat that Homeward did not grant."""

import time
from unittest import mock

import jwt
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from deployment import NEW_KEY, OLD_KEY, TTL, bearer, public_keys, send, until
from homeward.seats import Unavailable, Unverified
from support import SeatTest, Stub


class Certificates(SeatTest):
    def assert_refused(self, reply, why, **options):
        seat = self.seat("laptop", Stub(self, reply).url, **options)
        with self.assertRaisesRegex(Unverified, why), seat:
            pass
        self.assertFalse(seat.held)

    def signed_again(self, key, algorithm):
        def reply(*request):
            status, answer = self.forward(*request)
            if answer:
                claims = jwt.decode(answer["certificate"], options={"verify_signature": False})
                answer["certificate"] = jwt.encode(claims, key, algorithm)
            return status, answer

        return reply

    def test_a_stub_that_says_yes_is_refused(self):
        self.assert_refused(lambda *_: (204, None), "no certificate")
        self.assert_refused(lambda *_: (201, {"session_id": "yes", "result": "ADMITTED"}), "no certificate")

    def test_a_replayed_start_is_refused(self):
        recorded = self.forward(
            "/sessions", {"policy": "seats", "device_id": "laptop", "nonce": "earlier"}, bearer(self.token)
        )
        self.assert_refused(lambda *_: recorded, "another request")

    def test_another_machines_certificate_is_refused(self):
        def as_desktop(path, body, headers):
            return self.forward(path, {**body, "device_id": "desktop"}, headers)

        self.assert_refused(as_desktop, "machine is 'desktop'")

    def test_another_policys_certificate_is_refused(self):
        def as_strict(path, body, headers):
            return self.forward(path, {**body, "policy": "strict"}, headers)

        self.assert_refused(as_strict, "policy is 'strict'")

    def test_another_licences_certificate_is_refused_and_its_seat_given_back(self):
        self.assert_refused(self.forward, "sub is", licence="another")
        self.assertEqual(self.holders(), [])

    def test_a_key_that_is_not_pinned_is_refused(self):
        self.assert_refused(self.signed_again(Ed25519PrivateKey.generate(), "EdDSA"), "no pinned key")

    def test_other_algorithms_are_refused(self):
        self.assert_refused(self.signed_again(None, "none"), "alg")
        self.assert_refused(self.signed_again(self.dev.keys[0], "HS256"), "alg")

    def test_faked_heartbeats_lose_the_seat_until_real_ones_return(self):
        answers = []

        def record(*request):
            answers.append(self.forward(*request))
            return answers[-1]

        stubs = Stub(self, record), Stub(self, record)
        other = self.licence + "-other"
        with (
            self.seat("laptop", stubs[0].url, grace=0) as replayed,
            self.seat("laptop", stubs[1].url, grace=0, licence=other, token=self.new_token(license=other)) as stubbed,
        ):
            stubs[0].reply = lambda *_: (200, answers[0][1])
            stubs[1].reply = lambda *_: (204, None)
            until(lambda: len(self.lost) == 2)
            self.assertEqual({type(reason) for reason in self.lost}, {Unverified, Unavailable})
            self.assertFalse(replayed.held or stubbed.held)
            stubs[0].reply = self.forward
            until(self.regained.is_set)
            self.assertTrue(replayed.held)

    def test_a_wrong_clock_does_no_harm_online(self):
        real = time.time
        for offset in (-86400, 86400):
            with mock.patch("time.time", lambda offset=offset: real() + offset), self.seat() as seat:
                self.assertTrue(seat.held)

    def test_an_app_with_both_keys_outlives_a_rotation(self):
        with self.dev.second_node(SECRETS__CERTIFICATE_KEYS=f"{NEW_KEY},{OLD_KEY}") as rotated:
            both = public_keys(rotated)
            self.assertEqual(both[1:], self.dev.keys)
            with self.assertRaisesRegex(Unverified, "no pinned key"), self.seat("laptop", rotated):
                pass

            beats = []

            def to_rotated(path, body, headers):
                beats.append(path)
                return send("POST", rotated + path, body, headers)

            stub = Stub(self, self.forward)
            with self.seat("laptop", stub.url, keys=both, grace=0) as seat:
                handle, first = seat.handle, time.monotonic()
                stub.reply = to_rotated
                until(lambda: time.monotonic() - first > TTL and beats)
                self.assertEqual((seat.handle, self.lost), (handle, []))

    def test_keys_that_are_not_keys_are_reported_at_once(self):
        for keys in ([], self.dev.keys[0], ["short"], [None]):
            with self.subTest(keys), self.assertRaises(ValueError):
                self.seat(keys=keys)
