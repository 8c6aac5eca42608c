"""The private names of torch and PyG that the package needs. An upgrade may change any of them."""

import torch
from torch.autograd import forward_ad
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.explain.algorithm.utils import set_masks

from tg_rsf._torch.ops import needs_autograd
from tg_rsf.nn import RSFPropagate

X = torch.ones(2, 1)
EDGES = torch.tensor([[0, 1], [1, 0]])


def test_a_transform_of_functions_is_noticed():
    assert not needs_autograd(X)
    noticed = []
    torch.vmap(lambda row: noticed.append(needs_autograd(row)) or row)(X)
    assert noticed == [True]


def test_forward_mode_is_noticed():
    with forward_ad.dual_level():
        assert needs_autograd(forward_ad.make_dual(X, X))
    assert not needs_autograd(X)


def test_loading_a_state_dict_passes_through_the_layer():
    layer = RSFPropagate()
    assert not torch.nn.Sequential(layer).load_state_dict({}).missing_keys


def test_a_batch_splits_by_two_tables_in_which_stores_have_their_keys():
    batch = Batch.from_data_list([Data(x=X, edge_index=EDGES)] * 2)
    assert batch.stores[0]._key is None
    assert batch._slice_dict["edge_index"].tolist() == [0, 2, 4]
    assert batch._inc_dict["edge_index"].tolist() == [0, 2]
    typed = Batch.from_data_list([HeteroData(a={"x": X})] * 2)
    assert typed._slice_dict[typed["a"]._key]["x"].tolist() == [0, 2, 4]


def test_a_loader_keeps_its_persistent_workers_under_one_name():
    assert vars(torch.utils.data.DataLoader(range(2)))["_iterator"] is None


def test_explainer_leaves_its_mask_on_the_layer():
    layer, mask = RSFPropagate(), torch.ones(2)
    set_masks(layer, mask, EDGES, apply_sigmoid=False)
    assert layer._edge_mask is mask
    assert layer._apply_sigmoid is False
