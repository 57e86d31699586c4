import pytest

from purc_jax import InputError
from purc_jax.io import InputWarning, read_network, read_trips

from .listing import links_of, trips_of

LINKS = """link_id,from_node_id,to_node_id,directed,dir_flag,length,grade,free_speed,capacity,lanes
a,1,2,FALSE,0,2,3,60,1000,2
b,2,3,,-1,1,0,30,900,1
"""
NODES = """node_id,x_coord,y_coord,zone_id,node_type
1,0,0,101,centroid
2,2000,0,101,
3,2000,1000,102,centroid
4,0,1000,,
"""
CONFIG = "dataset_name,short_length,long_length,speed\ntown,meter,km,kph\n"


@pytest.fixture
def folder(write):
    def folder(link=LINKS, node=NODES, config=CONFIG):
        if config:
            write("town/config.csv", config)
        write("town/node.csv", node)
        return write("town/link.csv", link).parent

    return folder


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["", "link.csv"])
def test_folder(folder, name):
    net = read_network(folder() / name)
    assert links_of(net) == [(1, 2), (2, 3), (2, 1)]
    assert net.labels["link_id"].tolist() == ["a", "b", "a"]
    assert net.attributes["capacity"].tolist() == [2000, 900, 2000]
    assert net.attributes["grade"].tolist() == [3, 0, -3]
    assert net.attributes["free_flow_time"].tolist() == [2, 2, 2]
    assert net.coordinates[3].tolist() == [0, 1000]


def test_centroids(folder, write):
    net = read_network(folder())
    assert net.no_through.tolist() == [True, False, True, False]
    assert not read_network(folder(), through_zones=True).no_through.any()
    write("town/demand.csv", "o_zone_id,d_zone_id,volume\n101,102,5\n")
    assert trips_of(read_trips(folder(), net), net) == [(1, 3, 5)]


def test_zones_without_centroids(folder):
    unmarked = NODES.replace("centroid", "")
    assert read_network(folder(node=unmarked.replace("1,0,0,101", "1,0,0,"))).zones == {
        101: 1,
        102: 2,
    }
    namesakes = unmarked.replace("101", "1").replace("102", "3")
    assert read_network(folder(node=namesakes)).zones == {1: 0, 3: 2}
    with pytest.warns(InputWarning, match="zones have several nodes"):
        assert read_network(folder(node=unmarked)).zones == {}


def test_lengths_in_the_short_unit_are_noticed(folder):
    path = folder(link=LINKS.replace("0,2,3", "0,2000,3").replace("-1,1,", "-1,1000,"))
    with pytest.warns(InputWarning, match="coordinates show 'meter'"):
        assert read_network(path).attributes["free_flow_time"][0] == 2
    assert read_network(path, length_unit="km").attributes["free_flow_time"][0] == 2000


def test_units_are_never_assumed(folder):
    path = folder(config=None)
    with pytest.raises(InputError, match="length_unit and speed_unit"):
        read_network(path).attributes["free_flow_time"]
    net = read_network(path, length_unit="miles", speed_unit="km/h")
    assert net.attributes["free_flow_time"][0] == pytest.approx(2 * 1.609344)
    with pytest.raises(InputError, match="'furlong' is not a known unit"):
        read_network(path, length_unit="furlong", speed_unit="mph").attributes["free_flow_time"]


def test_derived_columns_inherit_bad_cells(folder):
    net = read_network(folder(link=LINKS.replace("30,900,1", "0,900,")))
    with pytest.raises(InputError, match="line 3: column 'lanes' is blank"):
        net.attributes["capacity"]
    with pytest.raises(InputError, match="line 3: free_speed is 0"):
        net.attributes["free_flow_time"]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"link": LINKS.replace("b,2,3", "b,2,9")}, r"line 3: node '9' is not in .*node.csv"),
        ({"link": LINKS.replace("FALSE", "both")}, "line 2: column 'directed' holds 'both'"),
        ({"node": NODES + "2,0,0,,\n"}, "line 6: node 2 comes twice"),
        ({"node": NODES + "Total,4000,2000,,\n"}, "line 6: 'Total' marks a row of sums"),
    ],
)
def test_bad_folders(folder, files, message):
    with pytest.raises(InputError, match=message):
        read_network(folder(**files))


def test_a_folder_of_something_else(tmp_path):
    with pytest.raises(InputError, match=r"has no link.csv"):
        read_network(tmp_path)
