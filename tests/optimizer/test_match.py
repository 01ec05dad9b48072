import pytest
from pydantic import ValidationError

from optimizer.model import Match, Service


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ("10.0.0.1", "10.0.0.1"),
        ("10.0.0.1/32", "10.0.0.1"),
        ("10.0.1.0/24", "10.0.1.0/24"),
        ("10.0.1.0/255.255.255.0", "10.0.1.0/24"),
        ("FD00:0::1", "fd00::1"),
        ("::/0", "::/0"),
    ],
)
def test_addresses_and_prefixes_have_one_stored_form(given, stored):
    match = Match(src_ip=given)
    assert match.model_dump(mode="json", exclude_none=True) == {"src_ip": stored}
    assert Match(**match.model_dump()) == Match(src_ip=stored) == match


@pytest.mark.parametrize(
    ("match", "cause"),
    [
        ({"src_ip": "10.0.1.7/24"}, "write 10.0.1.0/24, or 10.0.1.7"),
        ({"src_ip": "10.0.1.0/33"}, "no valid prefix length"),
        ({"dst_ip": "h1"}, "not an IP address"),
        ({"dst_ip": True}, "not an IP address"),
        ({"dst_ip": "fe80::1%eth0"}, "not an IP address"),
        ({"src_ip": "10.0.0.1", "dst_ip": "fd00::1"}, "both be IPv4, or both IPv6"),
    ],
)
def test_a_bad_address_is_refused_with_its_cause(match, cause):
    with pytest.raises(ValidationError, match=cause):
        Match(**match)


def test_a_service_address_goes_only_with_ipv4():
    with pytest.raises(ValidationError, match="address is IPv4"):
        Service(id="x", src="a", dst="b", mbps=1, address="10.9.9.9", match={"src_ip": "fd00::1"})


@pytest.mark.parametrize(
    ("one", "other", "clash"),
    [
        ({"src_ip": "10.0.0.0/8"}, {"src_ip": "10.1.0.0/16"}, False),
        ({"src_ip": "10.0.0.0/8"}, {"src_ip": "11.0.0.0/8"}, False),
        ({"src_ip": "10.0.0.0/8"}, {"dst_ip": "10.0.0.0/8"}, True),
        ({"src_ip": "10.0.0.0/8", "protocol": "udp"}, {"src_ip": "10.0.0.1"}, True),
        ({"src_ip": "10.0.0.0/8", "protocol": "udp"}, {"src_ip": "11.0.0.1"}, False),
        ({"src_ip": "0.0.0.0/0"}, {}, True),
        ({"src_ip": "::/0"}, {}, False),
        ({"src_ip": "::/0"}, {"dst_ip": "::/0"}, True),
    ],
)
def test_matches_clash_if_they_overlap_and_neither_is_narrower(one, other, clash):
    assert Match(**one).clashes_with(Match(**other)) == Match(**other).clashes_with(Match(**one)) == clash
