"""The parsers of membership: tokens, datagrams, messages, versions, the state folder and edits."""

import contextlib
import zlib
from random import Random

import msgspec

from cpnd.files import InputError
from cpnd.keys import public_key
from cpnd.membership.daemon.ledger import Invitation, Ledger, Moment
from cpnd.membership.protocol import messages
from cpnd.membership.protocol.joiner import Joiner
from cpnd.membership.protocol.messages import (
    Have,
    Join,
    Piece,
    Present,
    Refusal,
    RollCall,
    Want,
    Welcome,
)
from cpnd.membership.protocol.out_of_band import Correspondent, OutOfBand
from cpnd.membership.protocol.tokens import Token, parse_token
from cpnd.membership.protocol.versions import BLOCK_BYTES, CONTENT_BYTES, Version, sign
from cpnd.membership.state import State, read_copy
from cpnd.protocol.messages import decoder_for, encode
from cpnlab.networks import sketch
from tests.fuzz.mutation import maybe_mutate, mutate, mutate_text, mutate_value
from tests.membership.simulated import ADMIN_KEY, NETWORK_KEY, Members
from tests.simulated import DIAMOND, seconds_until

HOST_KEY, JOINER_KEY, SECRET = b"h" * 32, b"j" * 32, b"s" * 16
TOKEN = Token(public_key(HOST_KEY), SECRET, "london.example.org:7470")
ADDRESS = ("192.0.2.1", 7470)
PADDING = f"# {Random(0).randbytes(2000).hex()}\n"  # so that a version has several blocks

decode = decoder_for(*{*messages.ON_LINKS, *messages.OUT_OF_BAND})


def samples(version):
    head = version.head
    return [
        *(Have(head.pack()), Have(head.pack(), 1), Want(head.root, [0, 1, 3])),
        *(Piece(head.number, i, version.blocks(i)) for i in range(head.blocks)),
        *(RollCall(1, [2]), Present(1, [(2, 1, 1)], [messages.Report(2, "0.2.0")])),
        *(Join(), Welcome(NETWORK_KEY, head.pack()), Refusal("no")),
    ]


def damaged(random, message):
    """None if the damage keeps it from being decoded."""
    fields = mutate_value(random, msgspec.msgpack.decode(encode(message)))
    return decode(maybe_mutate(random, msgspec.msgpack.encode(fields)))


def test_a_token_is_read_whole_or_refused_without_being_quoted(seeded_runs):
    text = TOKEN.text()
    assert parse_token(f' "{text[:50].upper()}\r\n> {text[50:]}"\n') == TOKEN
    for random in seeded_runs(1):
        for _ in range(1000):
            # The second kind has a right checksum, around damaged contents.
            endpoint = mutate_text(random, TOKEN.endpoint)
            rebuilt = Token(maybe_mutate(random, TOKEN.host_key), SECRET, endpoint).text()
            altered = mutate(random, text.encode()).decode("latin-1")
            with contextlib.suppress(InputError):
                assert len(parse_token(rebuilt).secret) == len(SECRET)
            try:
                assert parse_token(altered) == TOKEN
            except InputError as error:
                assert text[60:70] not in str(error)


def test_an_altered_or_repeated_datagram_is_not_read(seeded_runs):
    for random in seeded_runs(1):
        host, joiner = (
            OutOfBand(HOST_KEY, random.randbytes),
            OutOfBand(JOINER_KEY, random.randbytes),
        )
        for each in host, joiner:
            each.accept([SECRET])
        datagram = joiner.write(Correspondent(TOKEN.host_key, SECRET, ADDRESS, ADDRESS), Join(), 0)
        for altered in {mutate(random, datagram) for _ in range(2000)} - {datagram}:
            assert host.read(altered, ADDRESS, ADDRESS, 0) is None
        assert host.read(datagram, ADDRESS, ADDRESS, 0)[0].key == public_key(JOINER_KEY)
        assert host.read(datagram, ADDRESS, ADDRESS, 0) is None


def test_a_joiner_takes_only_what_was_signed(seeded_runs):
    version = sign(ADMIN_KEY, 2, PADDING)
    to = Correspondent(public_key(JOINER_KEY), SECRET, ADDRESS, ADDRESS)
    for random in seeded_runs(1):
        host, out_of_band = (
            OutOfBand(HOST_KEY, random.randbytes),
            OutOfBand(JOINER_KEY, random.randbytes),
        )
        host.accept([SECRET])
        joiner = Joiner(TOKEN, out_of_band, [ADDRESS], lambda *_: None, 0, Join())
        noise = [damaged(random, random.choice(samples(version))) for _ in range(400)]
        sound = [Welcome(NETWORK_KEY, version.head.pack()), *samples(version)]
        for i, message in enumerate(filter(None, noise + sound)):
            joiner.on_datagram(host.write(to, message, i / 100), ADDRESS, i / 100)
            joiner.timers.run()
        assert joiner.version == version


def test_no_message_from_a_member_does_harm(seeded_runs):
    for random in seeded_runs(1):
        simulation = Members(sketch(DIAMOND), seed=random.getrandbits(16))
        first = simulation.stored["a"]
        newer = simulation.signed(2, simulation.network, PADDING)
        for _ in range(500):
            liar = simulation.member("d")
            link = random.choice(list(liar.port.links.values()))
            if message := damaged(random, random.choice(samples(random.choice((first, newer))))):
                key, addresses = (
                    liar.port.public_keys[link.peer],
                    liar.port.listed_addresses(link.hop),
                )
                has_no_link = addresses and random.random() < 0.3
                peer = Correspondent(key, NETWORK_KEY, *addresses) if has_no_link else link.hop
                liar.send(peer, message)
            simulation.run(0.01)
        assert set(simulation.stored.values()) <= {first, newer}
        simulation.publish("a", simulation.signed(3, simulation.network))
        seconds_until(simulation, simulation.all_run(3), 5)


def test_a_signed_version_that_does_not_unpack_is_refused(seeded_runs):
    def version_of(packed):
        pieces = [packed[i : i + CONTENT_BYTES] for i in range(0, len(packed), CONTENT_BYTES)]
        chain = b"".join(each.ljust(BLOCK_BYTES, b"\0") for each in pieces)
        return Version(sign(ADMIN_KEY, 1, "").head._replace(blocks=len(pieces)), chain)

    packed = zlib.compress(PADDING.encode())
    assert version_of(packed).text() == PADDING
    for random in seeded_runs(1):
        for _ in range(300):
            with contextlib.suppress(ValueError):
                # A rare mutation keeps zlib's checksum. It is the signature that stops those.
                text = version_of(mutate(random, packed)).text()
                assert zlib.adler32(text.encode()) == zlib.adler32(PADDING.encode())


def test_a_damaged_state_folder_is_refused_or_read_whole(seeded_runs, tmp_path):
    state, version = State(tmp_path), sign(ADMIN_KEY, 2, PADDING)
    state.store(NETWORK_KEY, version)
    state.show("format = 1\n", 2)
    invitation = Invitation(SECRET, "paris", 2, ("10.77.0.2/24",), None, Moment.now(), 60)
    state.write(state.ledger_file, Ledger(2, [invitation]).encode())
    files = {path: path.read_bytes() for path in sorted(tmp_path.iterdir())}
    for random in seeded_runs(1):
        for _ in range(300):
            for path, data in files.items():
                path.write_bytes(mutate(random, data))
            with contextlib.suppress(InputError):
                assert state.read() == (NETWORK_KEY, version)
            with contextlib.suppress(InputError):
                Ledger.read(state).open()
            with contextlib.suppress(InputError):
                copy = read_copy(state.network_file)
                assert copy.text == "format = 1\n" or copy.is_edited or copy.number is None
