"""Ways other than UDP to carry a link's datagrams. docs/operators/tcp.md describes them."""
