"""Networks and trips as plain lists of ids, to compare with what a file says."""


def links_of(net):
    return list(zip(net.node_ids[net.tail].tolist(), net.node_ids[net.head].tolist(), strict=True))


def trips_of(trips, net):
    ends = (net.node_ids[end].tolist() for end in (trips.od.origin, trips.od.destination))
    return list(zip(*ends, trips.volume.tolist(), strict=True))
